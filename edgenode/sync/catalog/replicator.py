"""The CouchDB replication algorithm, for documents that have one revision: changes, diff, get, put."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Literal

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import origin_of
from edgenode.model.errors import Unavailable
from edgenode.model.message import Message
from edgenode.sync.catalog import refusals
from edgenode.sync.catalog.checkpoints import Checkpoints
from edgenode.sync.catalog.endpoints import CatalogEnd, Revisions
from edgenode.sync.messages import POLL_SECONDS, Changes

_LARGEST_BATCH = 500
# A lost checkpoint costs only a comparison of ids, so it is not worth a round trip for each batch.
_CHECKPOINT_SECONDS = 20
_FIRST_RETRY_SECONDS = 5
_LAST_RETRY_SECONDS = 900
_REMEMBERED = 10_000


async def _nothing(*_: object) -> None:
    return None


class Replicator:
    """One direction of one link, for as long as neither end restarts."""

    def __init__(
        self,
        local: LocalNode,
        peer: str,
        direction: Literal["push", "pull"],
        ends: tuple[CatalogEnd, CatalogEnd],
        on_both: set[str],
        withdraw: Callable[[list[str]], Awaitable[None]] = _nothing,
        reconcile: Callable[[], Awaitable[None]] = _nothing,
    ) -> None:
        """`on_both` is shared with the other direction, which need not offer back what this one brought."""
        self._key = (local, peer, direction)
        self._source, self._target = ends
        self._on_both = on_both
        self._withdraw = withdraw
        self._reconcile = reconcile
        self._checkpoints = Checkpoints(direction, *(ends if direction == "push" else ends[::-1]))
        self._since: str | None = None
        self._is_level = False
        self._batch = _LARGEST_BATCH
        self._was_cut = False
        self._saved = self._retry_at = 0.0
        self._retry_after = _FIRST_RETRY_SECONDS

    async def step(self) -> None:
        """Copies one batch, first waiting for one if there is none."""
        if self._since is None:
            since, agreed = await self._checkpoints.load()
            if not agreed:
                await self._reconcile()
            self._since, self._saved = since, time.monotonic()
        changes = await self._changes(self._since, await self._retry_refused())
        if changes.withdrawn:
            self._on_both.clear()
            await self._withdraw(changes.withdrawn)
        offered = {change.id: change.changes[0].rev for change in changes.results}
        if self._key[2] == "push":
            offered = {id_: rev for id_, rev in offered.items() if id_ not in self._on_both}
        # What this node wrote after the last batch went through cannot be there yet, so nobody is asked.
        was_level, self._is_level = self._is_level, False
        is_own = all(origin_of(id_) == self._key[0].name for id_ in offered)
        await self.copy(offered, are_new=was_level and is_own and self._key[2] == "push")
        self._since, self._is_level = changes.last_seq, was_level or not changes.pending
        if time.monotonic() - self._saved > _CHECKPOINT_SECONDS:
            await self._checkpoints.save(self._since)
            self._saved = time.monotonic()

    async def _changes(self, since: str, wait: float) -> Changes:
        """A poll that is cut may just have been waiting. If one that does not wait is cut, it is too long."""
        was_cut, self._was_cut = self._was_cut, True
        try:
            changes = await self._source.changes(since, self._batch, 0 if was_cut else wait)
        except Unavailable:
            if was_cut:
                self._batch = max(1, self._batch // 2)
            raise
        self._was_cut = False
        return changes

    async def copy(self, revisions: Revisions, *, are_new: bool = False) -> int:
        """Returns how many were refused. Batches shrink until they fit between two cuts of the link."""
        refused: dict[str, Message] = {}
        try:
            missing = list(revisions) if are_new or not revisions else await self._target.missing(revisions)
            while missing:
                bodies = await self._source.get({id_: revisions[id_] for id_ in missing})
                if len(self._on_both) > _REMEMBERED:
                    self._on_both.clear()
                if self._key[2] == "pull":
                    self._on_both.update(bodies)
                if documents := [body for body in bodies.values() if body]:
                    refused |= await self._target.put(documents)
                missing = [id_ for id_ in missing if id_ not in bodies]
        except Unavailable:
            self._batch = max(1, len(revisions) // 2)
            raise
        if revisions:
            self._batch = min(_LARGEST_BATCH, self._batch + self._batch // 2 + 1)
            await asyncio.to_thread(refusals.record, *self._key, revisions, refused)
        return len(refused)

    async def _retry_refused(self) -> float:
        """Tries some refused documents if it is time to, and returns how long the next poll may wait."""
        waiting = refusals.least_tried(*self._key, self._batch)
        if not waiting:
            self._retry_after = _FIRST_RETRY_SECONDS
            self._retry_at = time.monotonic() + self._retry_after
            return POLL_SECONDS
        if time.monotonic() >= self._retry_at:
            if await self.copy(waiting) < len(waiting):
                return 0
            self._retry_after = min(2 * self._retry_after, _LAST_RETRY_SECONDS)
            self._retry_at = time.monotonic() + self._retry_after
        return min(POLL_SECONDS, max(0, self._retry_at - time.monotonic()))
