"""Copies the documents of urgent studies ahead of a backlog, beside the replication in order.

It keeps no checkpoint. The replication still passes these documents later, and finds them there.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from edgenode.sync.catalog.endpoints import START
from edgenode.sync.catalog.replicator import Replicator
from edgenode.sync.messages import POLL_SECONDS, Changes

_BATCH = 500
# Sending so few again costs less than the round trip of asking whether they are there.
_SENT_UNASKED = 64
_HEAD_START_SECONDS = 2


class UrgentCopier:
    def __init__(
        self, replicator: Replicator, source: Callable[[str, str, float], Awaitable[Changes]]
    ) -> None:
        self._replicator = replicator
        self._source = source
        self._after: str | None = None
        self._has_looked = asyncio.Event()

    async def head_start(self) -> None:
        """Starts afresh on a new connection, and waits briefly until what is urgent now has been copied.

        Other streams would take every open connection, and a new one costs two round trips.
        """
        self._after = None
        self._has_looked.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(_HEAD_START_SECONDS):
                await self._has_looked.wait()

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
        self._has_looked.set()
