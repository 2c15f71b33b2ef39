"""Asks one peer for what this node lacks now, and takes it in."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from itertools import islice

from edgenode.archive.signals import Signals, Watch
from edgenode.archive.site import Site
from edgenode.index import holdings
from edgenode.index.holdings import LAST_RANK, Want
from edgenode.model.errors import BadCall, OutOfSpace
from edgenode.storage.durable import needing_space
from edgenode.sync.frames import RAW, FrameReader, Head, Wants
from edgenode.sync.partials import Arrival, Partials
from edgenode.sync.peers import Peer

_BATCH = 500
_OVERTAKE_CHECK_SECONDS = 0.25
_FIRST_RETRY_SECONDS = 2
_LAST_RETRY_SECONDS = 900
_REASONS_SHOWN = 20

log = logging.getLogger(__name__)

Key = tuple[str, str]


@dataclass(frozen=True)
class _Setback:
    reason: str
    delay: float
    until: float


class Receiver:
    """What it wants follows from the index alone. All that it remembers is what to leave for later."""

    def __init__(self, site: Site, signals: Signals, peer: Peer, is_lazy: Callable[[], bool] = bool) -> None:
        self._signals = signals
        self._peer = peer
        self._is_lazy = is_lazy
        self._archive = site.archive_for(peer.scope.project)
        self._partials = Partials(self._archive, peer.name)
        self._setbacks: dict[Key, _Setback] = {}
        self._reading: asyncio.Task[bool] | None = None
        self._arrivals: list[Arrival] = []
        self._committing: asyncio.Task[None] | None = None

    async def wants(self, wait: float, last_rank: int = LAST_RANK) -> Wants:
        """The next batch, most pressing first, waiting up to `wait` seconds for there to be one."""
        await self._finish()
        deadline = time.monotonic() + wait
        with self._signals.watch(self._peer.name) as watch:
            while True:
                wants = [want for want in await self._due(_BATCH) if want.rank <= last_rank]
                now = time.monotonic()
                if wants or now >= deadline:
                    break
                retries = [setback.until for setback in self._setbacks.values() if setback.until > now]
                await watch.wait(min([deadline, *retries]) - now)
        return Wants(await asyncio.to_thread(self._partials.resuming, wants), self.postponed())

    def postponed(self) -> dict[str, str]:
        with self._archive.index.db.read() as db:
            for key in [key for key in self._setbacks if not holdings.want_of(db, self._peer.name, *key)]:
                del self._setbacks[key]
        return {digest: s.reason for (_, digest), s in islice(self._setbacks.items(), _REASONS_SHOWN)}

    async def receive(self, chunks: AsyncIterator[bytes]) -> bool:
        """False if it broke off before the stream's end, to ask for something else."""
        await self._finish()
        reading = self._reading = asyncio.create_task(self._read(FrameReader(chunks)))
        return await reading

    async def _finish(self) -> None:
        """A peer that asks again has given up on its last stream, though its end may never reach us."""
        if self._reading:
            self._reading.cancel()
            await asyncio.wait([self._reading])
        if self._committing:
            await asyncio.wait([self._committing])

    async def _read(self, reader: FrameReader) -> bool:
        seen: set[Key] = set()
        with self._signals.watch(self._peer.name) as watch:
            overtaking = _Overtaking(watch)
            while head := await reader.head():
                key = (head.study, head.digest)
                want = self._want(key)
                if key in seen:
                    raise BadCall("A stream holds each object once.")
                seen.add(key)
                if not want:  # it came another way meanwhile, or was never the peer's to send
                    return False
                if head.missing:
                    self._postpone(key, head.missing)
                elif not await self._read_object(reader, head, want, seen, overtaking):
                    return False
        return True

    async def _read_object(
        self, reader: FrameReader, head: Head, want: Want, seen: set[Key], overtaking: "_Overtaking"
    ) -> bool:
        key, path = (head.study, head.digest), self._partials.path(head.study, head.digest, head.form)
        if head.form != RAW or head.size != want.size:
            self._postpone(key, "The sender's copy is not of the size that the catalog gives.")
            return False
        if head.offset and not (path.exists() and path.stat().st_size == head.offset):
            return False
        try:
            self._archive.check_room()
            if not head.offset:
                path.unlink(missing_ok=True)  # never written over: after a crash it may be the stored object
            with needing_space(), path.open("ab") as file:
                async for piece in reader.body(head.size - head.offset):
                    file.write(piece)
                    if overtaking.is_worth_a_look() and await self._is_outranked(key, seen):
                        return False
        except OutOfSpace as error:
            path.unlink(missing_ok=True)
            self._postpone(key, str(error))
            return False
        self._arrivals.append(Arrival(*key, path))
        if not self._committing or self._committing.done():
            self._committing = asyncio.create_task(self._commit())
        return True

    async def _commit(self) -> None:
        """Runs beside the reading, and on after a cut. What arrives during one round makes the next."""
        while self._arrivals:
            batch, self._arrivals = self._arrivals, []
            try:
                failed = await asyncio.to_thread(self._partials.commit, batch)
                reason = "The bytes that arrived do not match their digest."
            except Exception as error:
                log.warning("Objects from %s could not be stored: %s", self._peer.name, error)
                failed = batch
                reason = str(error) if isinstance(error, OutOfSpace) else "The receiver could not store it."
            for arrival in failed:
                self._postpone((arrival.study, arrival.digest), reason)

    async def _is_outranked(self, key: Key, seen: set[Key]) -> bool:
        in_hand = len(self._arrivals) + _BATCH
        best = next((w for w in await self._due(in_hand) if (w.study, w.digest) not in seen), None)
        current = self._want(key)
        return not current or (best is not None and best.rank < current.rank)

    async def _due(self, limit: int) -> list[Want]:
        now = time.monotonic()
        resting = {key for key, setback in self._setbacks.items() if setback.until > now}

        def look() -> list[Want]:
            with self._archive.index.db.read() as db:
                return holdings.wanted(
                    db, self._peer.name, self._peer.node, self._is_lazy(), limit + len(resting)
                )

        return [want for want in await asyncio.to_thread(look) if (want.study, want.digest) not in resting][
            :limit
        ]

    def _want(self, key: Key) -> Want | None:
        with self._archive.index.db.read() as db:
            return holdings.want_of(db, self._peer.name, *key)

    def _postpone(self, key: Key, reason: str) -> None:
        earlier = self._setbacks.get(key)
        delay = min(2 * earlier.delay, _LAST_RETRY_SECONDS) if earlier else _FIRST_RETRY_SECONDS
        self._setbacks[key] = _Setback(reason, delay, time.monotonic() + delay)


class _Overtaking:
    """Limits how often a transfer looks for something more pressing: only after news, and not too often."""

    def __init__(self, watch: Watch) -> None:
        self._news = watch.event
        self._news.set()  # there may have been some since the batch was made
        self._next = time.monotonic() + _OVERTAKE_CHECK_SECONDS

    def is_worth_a_look(self) -> bool:
        if not self._news.is_set() or time.monotonic() < self._next:
            return False
        self._news.clear()
        self._next = time.monotonic() + _OVERTAKE_CHECK_SECONDS
        return True
