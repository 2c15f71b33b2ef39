"""A stream in numbered segments, over one connection or several. docs/sync-objects.md specifies it.

Without BBR, each lost packet slows its connection for many round trips. Several together still fill the
link, and since any of them carries the next segment, a single large image gains as much as a series.
"""

import asyncio
import struct
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from enum import IntEnum

from edgenode.model.errors import BadCall, Unavailable
from edgenode.sync.messages import STALL_SECONDS
from edgenode.sync.objects.frames import MAX_CONNECTIONS, Source
from edgenode.sync.objects.pacing import Pacer, Sample
from edgenode.sync.tcp import Connection, State

SEGMENTS = "application/vnd.edgenode.segments"

_HEADER = struct.Struct(">BII")
_LOSSY_CONNECTIONS = 8
# Below this round trip, one connection recovers from a loss quickly enough.
_LONG_TRIP_SECONDS = 0.02
_LOSSY_SHARE = 0.002
# A line that delivers less than this is simply slow, and more connections would only choke it.
_SLOWEST_WIDENED_RATE = 8000
_SMALLEST_SEGMENT_BYTES = 4 << 10
_SEGMENTS_PER_SECOND = 8
# Every 10 s, BBR all but stops for two round trips to see the line without a queue: a tenth of a satellite's
# time. The pacer keeps that queue short anyway, and a restart puts the stop off.
_RESTART_SECONDS, _RESTART_TRIP_SECONDS = 8, 0.2
_IDLE_SECONDS = 10
_SAMPLE_SECONDS = 0.1
_POLL_SECONDS = 0.02


class _Kind(IntEnum):
    DATA = 0
    END = 1
    IDLE = 2
    WIDEN = 3


class Path:
    """What a sender has learnt about the way to its peer, from one stream for the next."""

    def __init__(self) -> None:
        self.pacer = Pacer()
        self.is_lossy = False


class Splitter:
    """Deals a stream out to its connections, paces them, and decides how many there should be."""

    def __init__(self, path: Path, connections: int, *, framed: bool = True) -> None:
        """`connections` is 0 for as many as prove useful. An earlier release takes one, not `framed`."""
        self.wanted = connections if framed and connections else 1
        self.widened = asyncio.Event()
        if self.wanted > 1:
            self.widened.set()
        self._path, self._framed = path, framed
        self._may_widen = framed and not connections
        self._segments: asyncio.Queue[bytes | None] = asyncio.Queue(1)
        self._counts: dict[Connection, tuple[State, State]] = {}
        """Each connection's counters when it joined, and the latest."""
        self._open: set[Connection] = set()
        self.is_done = False

    async def deal(self, chunks: AsyncIterator[bytes]) -> None:
        """Returns when the connections have taken the whole stream."""
        number = 0
        async for chunk in chunks:
            start = 0
            while start < len(chunk):
                piece = chunk[start : start + self._segment_bytes] if self.wanted > 1 else chunk
                header = _HEADER.pack(_Kind.DATA, number, len(piece)) if self._framed else b""
                await self._segments.put(header + piece)
                start, number = start + len(piece), number + 1
        if self._framed:
            await self._segments.put(_HEADER.pack(_Kind.END, number, 0))
        await self._segments.put(None)
        self.is_done = True

    async def watch(self) -> None:
        """Paces the connections, until it is cancelled."""
        self._path.pacer.begin(restarted_at := time.monotonic())
        while True:
            await asyncio.sleep(_SAMPLE_SECONDS)
            active = []
            for connection, (first, last) in self._counts.items():
                if connection in self._open and (state := connection.state()):
                    self._counts[connection] = first, state
                    if state.delivered_packets > last.delivered_packets:
                        active.append(state)
            if active:
                self._pace(active)
                self._consider_widening()
                if (now := time.monotonic()) - restarted_at > _RESTART_SECONDS:
                    self._restart_bbr(now)
                    restarted_at = now

    def abort(self) -> None:
        """Hangs up on a receiver that has given this stream up, and may never read on."""
        for connection in self._open:
            connection.abort()

    async def share(self, connection: Connection, *, announces: bool = False) -> AsyncGenerator[bytes]:
        """What one connection is to carry. One that `announces` asks the receiver to open the others."""
        announced = 1
        self._join(connection)
        is_far = (
            connection in self._open and self._counts[connection][0].least_round_trip > _LONG_TRIP_SECONDS
        )
        try:
            while True:
                if announces and announced < self.wanted:
                    announced = self.wanted
                    yield _HEADER.pack(_Kind.WIDEN, announced, 0)
                # What is queued cannot be overtaken, nor be carried by a quicker connection.
                if self.wanted > 1 or is_far:
                    await _until_unsent_below(connection, self._segment_bytes)
                try:
                    async with asyncio.timeout(_IDLE_SECONDS if self._framed else None):
                        segment = await self._segments.get()
                except TimeoutError:
                    segment = _HEADER.pack(_Kind.IDLE, 0, 0)
                if segment is None:
                    self._segments.put_nowait(None)  # for the other connections
                    await _until_unsent_below(connection, 1)
                    return
                yield segment
        finally:
            self._open.discard(connection)
            connection.limit_rate(None)

    @property
    def _segment_bytes(self) -> int:
        return max(_SMALLEST_SEGMENT_BYTES, int(self._path.pacer.rate / self.wanted / _SEGMENTS_PER_SECOND))

    def _join(self, connection: Connection) -> None:
        if state := connection.state():
            self._counts[connection] = state, state
            self._open.add(connection)
            self._may_widen &= state.least_round_trip > _LONG_TRIP_SECONDS and not connection.has_bbr
            self._limit_rates()
            if state.least_round_trip > _RESTART_TRIP_SECONDS:
                connection.restart_bbr()

    def _restart_bbr(self, now: float) -> None:
        far = [one for one in self._open if self._counts[one][1].least_round_trip > _RESTART_TRIP_SECONDS]
        if any(one.has_bbr for one in far) and self._path.pacer.hold(now):
            self._limit_rates()
            for connection in far:
                connection.restart_bbr()

    def _pace(self, active: list[State]) -> None:
        counts = self._counts.values()
        delivered = sum((b.delivered_packets - a.delivered_packets) * b.packet_bytes for a, b in counts)
        round_trip = sum(state.round_trip for state in active) / len(active)
        least = min(last.least_round_trip for _, last in counts)
        flying, size = sum(last.flying_packets for _, last in counts), active[0].packet_bytes
        self._path.pacer.update(Sample(time.monotonic(), delivered, flying * size, round_trip, least, size))
        self._limit_rates()

    def _limit_rates(self) -> None:
        cap = self._path.pacer.cap
        for connection in self._open:
            connection.limit_rate(cap and cap / len(self._open))

    def _consider_widening(self) -> None:
        """Packets that are lost while nothing queues were lost by the line, and not for want of room."""
        path, counts = self._path, self._counts.values()
        resent = sum(last.resent_packets - first.resent_packets for first, last in counts)
        delivered = sum(last.delivered_packets - first.delivered_packets for first, last in counts)
        if resent > _LOSSY_SHARE * delivered:
            path.is_lossy |= not path.pacer.is_queueing
        elif delivered * _LOSSY_SHARE > 1:
            path.is_lossy = False
        if self._may_widen and path.is_lossy and path.pacer.rate > _SLOWEST_WIDENED_RATE:
            self.wanted = _LOSSY_CONNECTIONS
            self.widened.set()


async def _until_unsent_below(connection: Connection, size: int) -> None:
    while (state := connection.state()) and state.unsent_bytes >= size:
        await asyncio.sleep(_POLL_SECONDS)


class Joiner:
    """Puts a stream together from its connections. A segment that is early waits in its connection."""

    def __init__(self, on_widen: Callable[[int], None] = lambda count: None) -> None:
        self._on_widen = on_widen
        self._waiting: dict[int, tuple[Source, int | None, asyncio.Event]] = {}
        """By number: where the segment is, its length or None for the end, and what says that it was read."""
        self._news = asyncio.Event()
        self._is_closed = False

    async def add(self, chunks: AsyncIterator[bytes]) -> None:
        """Reads one connection to its end."""
        source = Source(chunks)
        while await source.has_more():
            kind, number, length = _HEADER.unpack(await source.exactly(_HEADER.size))
            if kind == _Kind.WIDEN:
                self._on_widen(min(number, MAX_CONNECTIONS))
            elif kind > _Kind.WIDEN or number in self._waiting:
                raise BadCall("The stream of objects has a segment of an unknown kind, or has one twice.")
            elif kind != _Kind.IDLE:
                was_read = asyncio.Event()
                self._waiting[number] = source, length if kind == _Kind.DATA else None, was_read
                self._news.set()
                if not self._is_closed:
                    await _soon(was_read)
                if self._is_closed and kind == _Kind.DATA:
                    return

    async def chunks(self) -> AsyncGenerator[bytes]:
        number = 0
        while True:
            while number not in self._waiting:
                await _soon(self._news)
                self._news.clear()
            source, length, was_read = self._waiting[number]
            if length is None:
                was_read.set()
                return
            async for piece in source.pieces(length):
                yield bytes(piece)
            del self._waiting[number]
            was_read.set()
            number += 1

    def close(self) -> None:
        """Releases the connections that wait for their turn."""
        self._is_closed = True
        for _, _, was_read in self._waiting.values():
            was_read.set()


async def _soon(event: asyncio.Event) -> None:
    try:
        async with asyncio.timeout(2 * STALL_SECONDS):
            await event.wait()
    except TimeoutError:
        raise Unavailable("A part of the stream of objects never came.") from None
