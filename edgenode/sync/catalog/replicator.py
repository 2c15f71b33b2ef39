"""The CouchDB replication algorithm, for documents that have one revision: changes, diff, get, put."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Literal

from edgenode.archive.local_node import LocalNode
from edgenode.model.backoff import Backoff
from edgenode.model.documents import origin_of
from edgenode.model.errors import Unavailable
from edgenode.model.message import Message
from edgenode.sync.catalog import refusals
from edgenode.sync.catalog.checkpoints import Checkpoints
from edgenode.sync.catalog.endpoints import BACKLOG_DOCUMENTS, CatalogEnd, Revisions
from edgenode.sync.messages import POLL_SECONDS, Changes

_LARGEST_BATCH = 500
# A lost checkpoint costs only a comparison of ids, so it is not worth a round trip for each batch.
_CHECKPOINT_SECONDS = 20
_REFUSED_BACKOFF = Backoff(5, 900)
_REMEMBERED = 10_000

log = logging.getLogger(__name__)


async def _nothing(*_: object) -> None:
    return None


class Replicator:
    """Replicates one direction of one link, for as long as neither end restarts."""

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
        self._local, self._peer, self._direction = (local, peer, direction)
        self._source, self._target = ends
        self._on_both = on_both
        self._withdraw = withdraw
        self._reconcile = reconcile
        self._checkpoints = Checkpoints(direction, *(ends if direction == "push" else ends[::-1]))
        self._since: str | None = None
        self._is_caught_up = False
        self._batch = _LARGEST_BATCH
        self._was_cut = False
        self._saved = self._retry_at = 0.0
        self._retries = 0
        self._withdrawing = asyncio.Lock()
        self.is_behind = asyncio.Event()
        """Set while so many documents wait that urgent ones should go ahead of them."""

    @property
    def batch(self) -> int:
        """How many documents get through at a time."""
        return self._batch

    async def position(self) -> str:
        """The sequence up to which all is copied. It is a guess until the checkpoints are compared."""
        return await self._checkpoints.last_here() if self._since is None else self._since

    async def step(self) -> None:
        """Copies one batch, first waiting for one if there is none."""
        if self._since is None:
            since, agreed = await self._checkpoints.load()
            if not agreed:
                async with self._withdrawing:
                    await self._reconcile()
            self._since, self._saved = since, time.monotonic()
        changes = await self._fetch_changes(self._since, await self._retry_refused())
        if changes.pending or len(changes.results) > BACKLOG_DOCUMENTS:
            self.is_behind.set()
        if changes.withdrawn:
            async with self._withdrawing:
                self._on_both.clear()
                await self._withdraw(changes.withdrawn)
        offered = {change.id: change.changes[0].rev for change in changes.results}
        if self._direction == "push":
            offered = {id_: rev for id_, rev in offered.items() if id_ not in self._on_both}
        # What this node wrote after the last batch went through cannot be there yet, so nobody is asked.
        was_caught_up, self._is_caught_up = self._is_caught_up, False
        is_own = all(origin_of(id_) == self._local.name for id_ in offered)
        await self.copy(offered, are_new=was_caught_up and is_own and self._direction == "push")
        self._since, self._is_caught_up = changes.last_seq, was_caught_up or not changes.pending
        if not changes.pending:
            self.is_behind.clear()
        if time.monotonic() - self._saved > _CHECKPOINT_SECONDS:
            await self._checkpoints.save(self._since)
            self._saved = time.monotonic()

    async def copy_ahead(self, revisions: Revisions, *, unasked: bool) -> None:
        """Copies documents out of their turn. With `unasked`, a parent is not asked which it has."""
        is_push = self._direction == "push"
        offered = {id_: rev for id_, rev in revisions.items() if not (is_push and id_ in self._on_both)}
        # What was fetched before its study's withdrawal must not be stored after it.
        async with self._withdrawing:
            await self.copy(offered, are_new=unasked and is_push)
        if is_push:
            self._on_both.update(offered)

    async def _fetch_changes(self, since: str, wait: float) -> Changes:
        """Reads the next batch of the source's changes feed.

        After a dropped connection, it retries without long-polling. If that drops too, the response does not
        fit between two cuts of the link, so it halves the batch size.
        """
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
        """Copies the documents that the target lacks, and returns how many it refused.

        Batches shrink until they fit between two cuts of the link.
        """
        refused: dict[str, Message] = {}
        try:
            missing = list(revisions) if are_new or not revisions else await self._target.missing(revisions)
            while missing:
                bodies = await self._source.get({id_: revisions[id_] for id_ in missing})
                if len(self._on_both) > _REMEMBERED:
                    self._on_both.clear()
                if self._direction == "pull":
                    self._on_both.update(bodies)
                if documents := [body for body in bodies.values() if body]:
                    refused |= await self._target.put(documents)
                    for id_ in bodies if log.isEnabledFor(logging.DEBUG) else ():
                        outcome = "refused" if id_ in refused else "copied"
                        log.debug(
                            "Document %s was %s: %s with %s.", id_, outcome, self._direction, self._peer
                        )
                missing = [id_ for id_ in missing if id_ not in bodies]
        except Unavailable:
            self._batch = max(1, len(revisions) // 2)
            raise
        if revisions:
            self._batch = min(_LARGEST_BATCH, self._batch + self._batch // 2 + 1)
            await asyncio.to_thread(
                refusals.record, self._local, self._peer, self._direction, revisions, refused
            )
        return len(refused)

    async def _retry_refused(self) -> float:
        """Tries some refused documents if it is time to, and returns how long the next poll may wait."""
        waiting = refusals.least_tried(self._local, self._peer, self._direction, self._batch)
        if not waiting:
            self._retries = 0
            self._retry_at = time.monotonic() + _REFUSED_BACKOFF.delay(self._retries)
            return POLL_SECONDS
        if time.monotonic() >= self._retry_at:
            if await self.copy(waiting) < len(waiting):
                return 0
            self._retries += 1
            self._retry_at = time.monotonic() + _REFUSED_BACKOFF.delay(self._retries)
        return min(POLL_SECONDS, max(0, self._retry_at - time.monotonic()))
