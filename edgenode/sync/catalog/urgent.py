"""Copies the documents of urgent studies ahead of a backlog, beside the replication in order.

It keeps no checkpoint. The replication still passes these documents later, and finds them there.
"""

from collections.abc import Awaitable, Callable

from edgenode.sync.catalog.endpoints import START
from edgenode.sync.catalog.replicator import Replicator
from edgenode.sync.messages import POLL_SECONDS, Changes

_BATCH = 500
# Sending so few again costs less than the round trip of asking whether they are there.
_SENT_UNASKED = 64


class UrgentCopier:
    def __init__(
        self, replicator: Replicator, source: Callable[[str, str, float], Awaitable[Changes]]
    ) -> None:
        self._replicator = replicator
        self._source = source
        self._after: str | None = None

    async def step(self) -> None:
        """Looks once at the start of a session, and from then on only while there is a backlog."""
        replicator, wait = self._replicator, 0
        if self._after is not None:
            await replicator.is_behind.wait()
            wait = POLL_SECONDS
        changes = await self._source(await replicator.position(), self._after or START, wait)
        rows = [(change.id, change.changes[0].rev) for change in changes.results]
        size = min(_BATCH, replicator.batch)
        for start in range(0, len(rows), size):
            await replicator.copy_ahead(dict(rows[start : start + size]), unasked=len(rows) <= _SENT_UNASKED)
        self._after = changes.last_seq
