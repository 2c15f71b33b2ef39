"""The two ends of a catalog replication, local and remote, behind one interface."""

import asyncio
import struct
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Protocol

import msgspec
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from edgenode.archive.local_node import LocalNode
from edgenode.model.canonical import Json
from edgenode.model.documents import origin_of, site_of
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.message import Message
from edgenode.runtime.events import EventBus
from edgenode.sync.catalog import admission
from edgenode.sync.client import Client
from edgenode.sync.courier import trips
from edgenode.sync.messages import MAX_BATCH, Change, Changes, Revision, reason_in
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

DATABASE = "/catalog"
START = "0"
BACKLOG_DOCUMENTS = 32
"""With more routine documents than this ahead of it, an urgent one is copied out of its turn."""
MAX_CHECKPOINTS = 100
MAX_CHECKPOINT_BYTES = 64 << 10
_BYTES_AT_ONCE = 8 << 20
_DOCUMENTS_AT_ONCE = 16
_SEQUENCE = struct.Struct(">8sQ")

Revisions = Mapping[str, str]
Bodies = dict[str, msgspec.Raw | None]


class CatalogEnd(Protocol):
    async def changes(self, since: str, limit: int, wait: float) -> Changes:
        """The feed after `since`, waiting up to `wait` seconds for it to have anything."""

    async def missing(self, revisions: Revisions) -> list[str]: ...

    async def get(self, revisions: Revisions) -> Bodies:
        """Some of the documents, at least one; None for one that is no longer there."""

    async def put(self, documents: Sequence[msgspec.Raw]) -> dict[str, Message]:
        """The reason for each id that was refused."""

    async def checkpoint(self, name: str) -> Json | None: ...

    async def set_checkpoint(self, name: str, body: Json) -> None: ...


class LocalCatalog:
    """This node's catalog as one peer may see it. Nothing else of it is reachable from a link."""

    def __init__(self, local: LocalNode, events: EventBus, peer: Peer) -> None:
        self.local = local
        self.peer = peer
        self.archive = local.archive_for(peer.scope.project)
        self._events = events
        # Positions count the entries of all feeds, so a peer sees them only enciphered.
        self._cipher = Cipher(algorithms.AES(local.secret(f"sequence:{peer.name}")), modes.ECB())

    async def changes(self, since: str, limit: int, wait: float, *, every_seq: bool = False) -> Changes:
        deadline = time.monotonic() + wait
        with self._events.subscribe(self.peer.name) as watch:
            while True:
                changes, is_empty = await asyncio.to_thread(self._read, since, limit, every_seq)
                if not (is_empty and wait and await watch.wait(deadline - time.monotonic())):
                    return changes

    async def urgent_changes(self, since: str, after: str, wait: float) -> Changes:
        """Urgent studies' documents that wait behind a backlog at `since`, and became so only `after`."""
        deadline = time.monotonic() + wait
        with self._events.subscribe(self.peer.name) as watch:
            while True:
                changes = await asyncio.to_thread(self._read_urgent, since, after)
                if changes.results or not (wait and await watch.wait(deadline - time.monotonic())):
                    return changes
                after = changes.last_seq

    def newest(self) -> str:
        """The sequence at the feed's end."""
        position = self.archive.index.feeds.last_position(self.peer.name)
        return self._sequence(self.archive.index.epoch, position)

    def latest(self, sequences: Sequence[str]) -> str:
        """The furthest of these that this build of the index gave out, or else the start."""
        epoch = self.archive.index.epoch
        return max((START, *sequences), key=lambda sequence: self._position(epoch, sequence))

    async def missing(self, revisions: Revisions) -> list[str]:
        return await asyncio.to_thread(self._missing, revisions)

    async def get(self, revisions: Revisions) -> Bodies:
        return await asyncio.to_thread(self._get, list(revisions))

    async def put(self, documents: Sequence[msgspec.Raw]) -> dict[str, Message]:
        refused = await asyncio.to_thread(admission.admit, self.local, self.peer, documents)
        self._events.send([self.peer.name])  # what is handed in late is in no feed, but has objects to fetch
        return refused

    async def checkpoint(self, name: str) -> Json | None:
        body = self.archive.index.feeds.checkpoint(self.peer.name, name)
        return msgspec.json.decode(body) if body else None

    async def set_checkpoint(self, name: str, body: Json) -> None:
        await asyncio.to_thread(self._set_checkpoint, name, msgspec.json.encode(body))

    def revisions(self, ids: Sequence[str]) -> dict[str, str]:
        return self.archive.index.feeds.revisions(self.peer.name, list(filter(self._may_know, ids)))

    def _may_know(self, id_: str) -> bool:
        """Whether the peer may see a document. A project's readers must learn nothing of each other."""
        return not self.archive.anonymous or id_.partition(":")[2].startswith(f"{self.archive.origin}:")

    def _read(self, since: str, limit: int, every_seq: bool) -> tuple[Changes, bool]:
        bundles = trips.load(self.local, self.peer.name).packed
        self.archive.try_catch_up_index()
        epoch = self.archive.index.epoch
        after = self._position(epoch, since)
        page = self.archive.index.feeds.read(self.peer.name, after, limit)
        documents, withdrawn = [row for row in page.documents if self._may_know(row[1])], page.withdrawn
        if self.peer.side == "parent":
            # A parent does not drop a study on our word.
            documents, withdrawn = self._for_parent(documents), []
        results = [
            Change(self._sequence(epoch, position) if every_seq else None, id_, [Revision(rev)])
            for position, id_, rev in documents
        ]
        last_seq = self._sequence(epoch, page.last)
        return Changes(results, last_seq, int(page.more), withdrawn, bundles), page.last == after

    def _read_urgent(self, since: str, after: str) -> Changes:
        self.archive.try_catch_up_index()
        epoch = self.archive.index.epoch
        positions = self._position(epoch, since), self._position(epoch, after)
        page = self.archive.index.feeds.read_urgent(self.peer.name, *positions, BACKLOG_DOCUMENTS, MAX_BATCH)
        documents = [row for row in page.documents if self._may_know(row[1])]
        if self.peer.side == "parent":
            documents = self._for_parent(documents)
        results = [Change(None, id_, [Revision(rev)]) for _, id_, rev in documents]
        return Changes(results, self._sequence(epoch, page.last), int(page.more))

    def _for_parent(self, rows: list[tuple[int, str, str]]) -> list[tuple[int, str, str]]:
        """What a parent takes: our own work, its own back, and anybody's on the studies of our own sites."""
        peer, own = self.peer, peers.own_sites(self.local, self.peer.scope.project)
        foreign = {id_ for _, id_, _ in rows if origin_of(id_) not in own and origin_of(id_) != peer.node}
        if foreign and peer.upgraded and not peer.scope.project:
            studies = self.archive.index.documents.studies_of(foreign)
            foreign -= {
                id_
                for id_, study in studies.items()
                if site_of(study) in own and origin_of(id_) not in peer.above
            }
        return [row for row in rows if row[1] not in foreign]

    def _missing(self, revisions: Revisions) -> list[str]:
        # A document outside the feed counts as missing, or the answer would tell that it exists.
        self.archive.try_catch_up_index()
        known = self.revisions(list(revisions))
        return [id_ for id_, rev in revisions.items() if known.get(id_) != rev]

    def _get(self, ids: list[str]) -> Bodies:
        bodies: Bodies = {}
        size = 0
        for start in range(0, len(ids), _DOCUMENTS_AT_ONCE):
            some = ids[start : start + _DOCUMENTS_AT_ONCE]
            found = {document.id: document for document in self.archive.catalog.get([*self.revisions(some)])}
            for id_ in some:
                body = msgspec.json.encode(found[id_].as_json()) if id_ in found else b""
                bodies[id_] = msgspec.Raw(body) if body else None
                size += len(body)
                if size > _BYTES_AT_ONCE:
                    return bodies
        return bodies

    def _set_checkpoint(self, name: str, body: bytes) -> None:
        fits = len(body) + len(name) <= MAX_CHECKPOINT_BYTES
        if not (
            fits and self.archive.index.feeds.set_checkpoint(self.peer.name, name, body, MAX_CHECKPOINTS)
        ):
            raise BadCall(
                "A peer may keep {limit} checkpoints of {size} bytes.",
                limit=MAX_CHECKPOINTS,
                size=MAX_CHECKPOINT_BYTES,
            )

    def _sequence(self, epoch: str, position: int) -> str:
        if not position:
            return START
        return self._cipher.encryptor().update(_SEQUENCE.pack(epoch.encode(), position)).hex()

    def _position(self, epoch: str, sequence: str) -> int:
        """Decodes a sequence. One from another build of the index means the start."""
        with suppress(ValueError, struct.error):
            its_epoch, position = _SEQUENCE.unpack(self._cipher.decryptor().update(bytes.fromhex(sequence)))
            if its_epoch == epoch.encode():
                return int(position)
        return 0


class _Found(msgspec.Struct):
    ok: msgspec.Raw = msgspec.Raw()


class _Result(msgspec.Struct):
    id: str
    docs: list[_Found]


class _Results(msgspec.Struct):
    results: list[_Result]


class _Rejection(msgspec.Struct):
    id: str
    reason: str
    message: str = "null"


class RemoteCatalog:
    """A parent's catalog, through the CouchDB replication protocol."""

    def __init__(self, client: Client, overtook: Callable[[int], None] = lambda bundles: None) -> None:
        """`overtook` is told the number of the last courier bundle that the link has made obsolete."""
        self._call = client.call
        self._overtook = overtook

    async def changes(self, since: str, limit: int, wait: float) -> Changes:
        query = {"feed": "longpoll", "since": since, "limit": limit, "timeout": int(wait * 1000)}
        changes = await self._call("GET", f"{DATABASE}/_changes", Changes, query=query)
        if changes.bundles and (changes.withdrawn or not changes.pending):
            await asyncio.to_thread(self._overtook, changes.bundles)
        return changes

    async def urgent_changes(self, since: str, after: str, wait: float) -> Changes:
        query = {"since": since, "after": after, "timeout": int(wait * 1000)}
        return await self._call("GET", "/v1/urgent", Changes, query=query)

    async def missing(self, revisions: Revisions) -> list[str]:
        asked = {id_: [rev] for id_, rev in revisions.items()}
        answer = await self._call("POST", f"{DATABASE}/_revs_diff", dict[str, msgspec.Raw], asked)
        return [id_ for id_ in revisions if id_ in answer]

    async def get(self, revisions: Revisions) -> Bodies:
        asked = {"docs": [{"id": id_} for id_ in revisions]}
        answer = await self._call("POST", f"{DATABASE}/_bulk_get", _Results, asked)
        bodies = {r.id: r.docs[0].ok or None for r in answer.results if r.docs and r.id in revisions}
        if not bodies:
            raise BadCall("The parent answered with none of the documents that were asked for.")
        return bodies

    async def put(self, documents: Sequence[msgspec.Raw]) -> dict[str, Message]:
        body = {"docs": documents, "new_edits": False}
        answer = await self._call("POST", f"{DATABASE}/_bulk_docs", list[_Rejection], body)
        return {rejection.id: reason_in(msgspec.structs.asdict(rejection)) for rejection in answer}

    async def checkpoint(self, name: str) -> Json | None:
        try:
            return await self._call("GET", f"{DATABASE}/_local/{name}", Json)
        except NotFound:
            return None

    async def set_checkpoint(self, name: str, body: Json) -> None:
        await self._call("PUT", f"{DATABASE}/_local/{name}", Json, body)
