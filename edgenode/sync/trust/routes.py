"""Joining, the hello that opens a session, and the question of which studies are still shared."""

import asyncio
import logging
import time

from aiohttp import web

from edgenode.model.message import checked, message
from edgenode.sync.messages import Clock, Hello, Join, Refusals, Studies
from edgenode.sync.request_context import child_of, read, reply, state_of
from edgenode.sync.trust import clones, invitations
from edgenode.sync.trust.handshake import handle_hello, welcome_for

_MAX_JOIN_BYTES = 4096
_MAX_REFUSALS_BYTES = 64 << 10

log = logging.getLogger(__name__)


async def join(request: web.Request) -> web.Response:
    local = state_of(request).local
    peer = await asyncio.to_thread(invitations.accept, local, await read(request, Join, _MAX_JOIN_BYTES))
    log.info("%s has joined.", peer.name)
    return reply(request, welcome_for(local, peer, {}))


async def hello(request: web.Request) -> web.Response:
    server, child, said = state_of(request), child_of(request), await read(request, Hello)
    local, peer = server.local, child.peer
    if said.copy:
        await asyncio.to_thread(clones.check, local, peer, said.copy, is_connected=child.streams > 0)
        server.runs[peer.name] = said.copy.run
    refused = await asyncio.to_thread(handle_hello, local, peer, said)
    return reply(request, await asyncio.to_thread(welcome_for, local, peer, refused))


async def leave(request: web.Request) -> web.Response:
    """Ends the link at the child's request: it has moved away, retired, or erased what it was asked to."""
    local, peer = state_of(request).local, child_of(request).peer
    response = reply(request, {})
    # Revoking hangs up on the child, so the answer goes first.
    await response.prepare(request)
    await response.write_eof()
    await asyncio.shield(asyncio.to_thread(invitations.accept_leave, local, peer))
    log.info("%s has left.", peer.name)
    return response


async def refused(request: web.Request) -> web.Response:
    """Shows here what the child has refused from this node."""
    problems, said = child_of(request).activity.problems, await read(request, Refusals, _MAX_REFUSALS_BYTES)
    for key in [key for key in problems if key.startswith("refused")]:
        del problems[key]
    for number, (reason, count) in enumerate(said.counts):
        problems[f"refused {number}"] = message(
            "Records or images that it has refused: {count}. {reason}", count=count, reason=checked(reason)
        )
    return reply(request, {})


async def outside(request: web.Request) -> web.Response:
    peer, asked = child_of(request).peer, await read(request, Studies)
    archive = state_of(request).local.archive_for(peer.scope.project)

    def select() -> Studies:
        archive.index.catch_up()  # a half-built index would have the child drop what it should keep
        return Studies([key for key in asked.studies if not archive.index.feeds.has_study(peer.name, key)])

    return reply(request, await asyncio.to_thread(select))


async def clock(request: web.Request) -> web.Response:
    """For `doctor`. Nothing else depends on it, and a project's reader is told nothing of the source."""
    return reply(request, Clock(None if child_of(request).peer.scope.project else time.time()))


ROUTES = (
    web.post("/v1/hello", hello),
    web.post("/v1/leave", leave),
    web.post("/v1/refused", refused),
    web.post("/v1/studies/outside", outside),
    web.get("/v1/clock", clock),
)
