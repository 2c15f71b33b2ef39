"""What the handlers of the sync port share: who is calling, and how bodies are read and written."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from aiohttp import BasicAuth, web

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall
from edgenode.model.message import message
from edgenode.runtime.events import EventBus
from edgenode.runtime.process_pool import CORES
from edgenode.sync import messages
from edgenode.sync.activity import Activity
from edgenode.sync.messages import HEARTBEAT, JSON, MAX_BODY_BYTES, PACKED_JSON, POLL_SECONDS, STALL_SECONDS
from edgenode.sync.objects.receiver import Receiver
from edgenode.sync.objects.segments import Joiner, Splitter
from edgenode.sync.objects.sender import Sender
from edgenode.sync.tasks import Tasks
from edgenode.sync.trust.peers import Peer

T = TypeVar("T")

# A child that is there always has a poll open, apart from the moments between two of them.
_GONE_SECONDS = 5
_SHORTEST_HEARTBEAT_SECONDS = 1


@dataclass
class ChildSession:
    """What a running node remembers of one child."""

    peer: Peer
    activity: Activity
    receiver: Receiver
    sender: Sender
    requests: int = 0
    streams: int = 0
    """The open requests other than those of a handshake."""
    heard: float = 0
    joiners: WeakValueDictionary[int, Joiner] = field(default_factory=WeakValueDictionary)
    """By number, the streams that the child is sending in segments."""
    download: tuple[int, Splitter] | None = None
    """The stream that it is being sent."""

    def record_contact(self, received: int) -> None:
        self.heard = time.monotonic()
        self.activity.count(received=received)

    def review(self) -> None:
        silence = time.monotonic() - self.heard
        if self.activity.up and silence > (STALL_SECONDS if self.requests else _GONE_SECONDS):
            self.activity.fail(
                message("{name} has gone quiet. It will call again when it can.", name=self.peer.name)
            )
        self.activity.postponed["push"] = self.receiver.postponed()


@dataclass
class ServerState:
    """What the sync port remembers between requests."""

    local: LocalNode
    events: EventBus
    children: dict[str, ChildSession] = field(default_factory=dict)
    runs: dict[str, str] = field(default_factory=dict)
    """The process that each child last said hello from. Another one ends the first one's session."""
    session: str = field(default_factory=lambda: secrets.token_hex(8))
    """A new value makes every child say hello again, and compare checkpoints."""
    commit_slots: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(CORES))
    """Limits how many routine batches are stored at once, so that urgent ones never queue."""

    def child(self, peer: Peer) -> ChildSession:
        known = self.children.get(peer.name)
        if not known or known.peer != peer:
            state = known.activity if known else Activity()
            known = self.children[peer.name] = ChildSession(
                peer,
                state,
                Receiver(self.local, self.events, peer, commit_slots=self.commit_slots),
                Sender(self.local, peer),
            )
        return known

    def session_for(self, peer: Peer) -> str:
        epoch = self.local.archive_for(peer.scope.project).index.epoch
        basis = self.session, epoch, peer.scope.own_studies, peer.erase, self.runs.get(peer.name)
        return hashlib.sha256(repr(basis).encode()).hexdigest()[:12]


STATE = web.AppKey("server", ServerState)
CHILD = web.RequestKey("child", ChildSession)


def state_of(request: web.Request) -> ServerState:
    return request.app[STATE]


def child_of(request: web.Request) -> ChildSession:
    return request[CHILD]


def credential_of(request: web.Request) -> str:
    """A request's credential: an edgenode's bearer token, or a CouchDB client's password or cookie."""
    header = request.headers.get("Authorization", "")
    with suppress(ValueError):
        return str(BasicAuth.decode(header).password)
    return header.removeprefix("Bearer ") or request.cookies.get("AuthSession", "")


def is_edgenode(request: web.Request) -> bool:
    return PACKED_JSON in request.headers.get("Accept", "")


def wait_of(request: web.Request) -> float:
    """The seconds that a long poll may last."""
    return min(number_of(request, "timeout", POLL_SECONDS * 1000), POLL_SECONDS * 1000) / 1000


def number_of(request: web.Request, name: str, default: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 16):
        raise BadCall("`{name}` must be a whole number.", name=name)
    return int(text)


async def chunks_of(request: web.Request) -> AsyncIterator[bytes]:
    while True:
        async with asyncio.timeout(STALL_SECONDS):
            chunk = await request.content.readany()
        if not chunk:
            return
        if CHILD in request:
            child_of(request).record_contact(len(chunk))
        yield chunk


async def read(request: web.Request, shape: type[T], limit: int = MAX_BODY_BYTES) -> T:
    data = bytearray()
    async for chunk in chunks_of(request):
        data += chunk
        if len(data) > limit:
            raise BadCall("This request may have {limit} bytes. Send smaller batches.", limit=limit)
    return await asyncio.to_thread(messages.decode, bytes(data), request.content_type, shape, limit)


def reply(request: web.Request, value: Any, status: int = 200) -> web.Response:
    content_type = PACKED_JSON if is_edgenode(request) else JSON
    return web.Response(body=messages.encode(value, content_type), status=status, content_type=content_type)


async def reply_when_done(request: web.Request, work: Coroutine[Any, Any, Any]) -> web.StreamResponse:
    """Answers with the work's result. A child that asks for heartbeats gets them meanwhile."""
    seconds = number_of(request, "heartbeat", 0) / 1000
    if not (seconds and is_edgenode(request)):
        return reply(request, await work)
    response = web.StreamResponse(headers={"Content-Type": PACKED_JSON})
    async with Tasks() as tasks:
        task = tasks.start(work)
        while not (await asyncio.wait([task], timeout=max(seconds, _SHORTEST_HEARTBEAT_SECONDS)))[0]:
            await response.prepare(request)
            await response.write(HEARTBEAT)
    if not response.prepared:
        return reply(request, task.result())
    await response.write_eof(body := messages.encode(task.result(), PACKED_JSON))
    child_of(request).activity.count(sent=len(body))
    return response
