"""Simulates a bad link on loopback: a TCP relay whose connections share one rate, delay and set of faults."""

import asyncio
import contextlib
import random
import socket
import struct
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

LOOPBACK = "127.0.0.1"
DEFAULT_QUEUE_BYTES = 64 << 10
_SEGMENT_BYTES = 1400
_UNTHROTTLED_CHUNK_BYTES = 256 << 10
_UNTHROTTLED_CHUNKS_IN_FLIGHT = 64
_CHUNKS_PER_SECOND = 200
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)

# What is under way in one direction, each with the time that it arrives.
_Line = asyncio.Queue[tuple[float, bytes | OSError]]


@dataclass
class _Direction:
    rate: float | None
    carried: int = 0
    free_at: float = 0.0

    @property
    def chunk_bytes(self) -> int:
        if self.rate is None:
            return _UNTHROTTLED_CHUNK_BYTES
        return max(512, min(int(self.rate / _CHUNKS_PER_SECOND), _UNTHROTTLED_CHUNK_BYTES))


class Link:
    """Relays `address` to a loopback port, from a thread of its own. Every method is thread-safe.

    Rates are bytes a second: `rate` from the dialling side, and `down_rate` back (by default the same).
    `rtt` is in seconds, and a new connection pays one more for its handshake. `cut_every` resets all
    connections each time that many bytes have crossed, both ways together; what was under way is lost.
    """

    def __init__(
        self,
        target_port: int,
        *,
        rate: float | None = None,
        down_rate: float | None = None,
        rtt: float = 0.0,
        cut_every: int | None = None,
        queue_bytes: int = DEFAULT_QUEUE_BYTES,
        port: int = 0,
        seed: int = 0,
    ) -> None:
        self.target_port = target_port
        self.rtt = rtt
        self.cut_every = cut_every
        self.connections = self.cuts = self.damaged = 0
        self._up, self._down = _Direction(rate), _Direction(down_rate or rate)
        self._queue_bytes = queue_bytes
        self._random = random.Random(seed)
        self._since_cut = self._to_damage = 0
        self._is_up = True
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._relays: set[asyncio.Task[None]] = set()
        self._forgotten: set[asyncio.Task[None]] = set()
        self._listener = self._socket()
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._listener.bind((LOOPBACK, port))
        self._listener.listen(128)
        self.port: int = self._listener.getsockname()[1]
        self.address = f"{LOOPBACK}:{self.port}"
        self._loop = asyncio.new_event_loop()
        self._serving = self._loop.create_task(self._serve())
        self._thread = threading.Thread(target=self._run, name=f"link-{self.port}", daemon=True)
        self._thread.start()

    @property
    def bytes_up(self) -> int:
        return self._up.carried

    @property
    def bytes_down(self) -> int:
        return self._down.carried

    @property
    def bytes_total(self) -> int:
        return self._up.carried + self._down.carried

    def reset_counts(self) -> None:
        def reset() -> None:
            self._up.carried = self._down.carried = self._since_cut = 0
            self.connections = self.cuts = self.damaged = 0

        self._call(reset)

    def set_rate(self, rate: float | None, down_rate: float | None = None) -> None:
        self._up.rate, self._down.rate = rate, down_rate or rate
        self._up.free_at = self._down.free_at = 0.0

    def cut(self) -> None:
        """Resets every open connection. New ones work."""
        self._call(self._cut)

    def down(self) -> None:
        """Resets every connection, new ones too, until `up`."""
        self._is_up = False
        self.cut()

    def stall(self) -> None:
        """Carries nothing until `up`, and closes nothing, so that neither end is told."""
        self._call(self._flowing.clear)

    def forget(self) -> None:
        """Drops all that the open connections send, and closes nothing, as a NAT that has restarted does."""
        self._call(lambda: self._forgotten.update(self._relays))

    def up(self) -> None:
        self._is_up = True
        self._call(self._flowing.set)

    def damage(self, chunks: int = 1) -> None:
        """Flips one bit in each of the next chunks that cross."""
        self._to_damage = chunks

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._serving.cancel)
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _call(self, action: Callable[[], None]) -> None:
        async def call() -> None:
            action()

        asyncio.run_coroutine_threadsafe(call(), self._loop).result()

    def _run(self) -> None:
        with self._listener, contextlib.closing(self._loop), contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._serving)

    def _socket(self) -> socket.socket:
        new = socket.socket()
        new.setblocking(False)
        new.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._up.rate or self._down.rate:
            # The receive buffer is the line's queue. With loopback's 64 KB segments a small one would
            # stall, and senders would buffer megabytes.
            new.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._queue_bytes)
            new.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)
        return new

    async def _serve(self) -> None:
        try:
            while True:
                caller, _ = await self._loop.sock_accept(self._listener)
                self._open(caller)
        finally:
            self._cut()
            await asyncio.gather(*self._relays, return_exceptions=True)

    def _open(self, caller: socket.socket) -> None:
        target = self._socket()

        def finish(relay: asyncio.Task[None]) -> None:
            self._relays.discard(relay)
            self._forgotten.discard(relay)
            broken = relay.cancelled() or relay.exception() is not None
            for end in (caller, target):
                if broken:
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                end.close()

        relay = self._loop.create_task(self._relay(caller, target))
        relay.add_done_callback(finish)
        self._relays.add(relay)

    def _cut(self) -> None:
        self.cuts += 1
        self._since_cut = 0
        for relay in self._relays:
            relay.cancel()

    async def _relay(self, caller: socket.socket, target: socket.socket) -> None:
        if not self._is_up:
            raise ConnectionRefusedError
        self.connections += 1
        await asyncio.sleep(self.rtt)
        await self._flowing.wait()
        await self._loop.sock_connect(target, (LOOPBACK, self.target_port))
        relay = asyncio.current_task()
        assert relay
        async with asyncio.TaskGroup() as group:
            for source, sink, direction in ((caller, target, self._up), (target, caller, self._down)):
                under_way = _UNTHROTTLED_CHUNKS_IN_FLIGHT + int(self.rtt * _CHUNKS_PER_SECOND)
                line: _Line = asyncio.Queue(under_way)
                group.create_task(self._send(source, direction, line, relay))
                group.create_task(self._deliver(line, sink, relay))

    async def _send(
        self, source: socket.socket, direction: _Direction, line: _Line, relay: asyncio.Task[None]
    ) -> None:
        backlog = False
        while True:
            wanted = direction.chunk_bytes
            if self.cut_every:
                wanted = max(1, min(wanted, self.cut_every - self._since_cut))
            try:
                chunk = await self._loop.sock_recv(source, wanted)
            except OSError as reset:
                # A reset travels behind the bytes that were sent before it.
                await line.put((self._loop.time() + self.rtt / 2, reset))
                return
            await self._flowing.wait()
            await self._take_turn(direction, len(chunk), backlog)
            if relay.cancelling():
                return
            backlog = len(chunk) == wanted and _has_more(source)
            direction.carried += len(chunk)
            self._since_cut += len(chunk)
            await line.put((self._loop.time() + self.rtt / 2, self._spoil(chunk)))
            if not chunk:
                return
            if self.cut_every and self._since_cut >= self.cut_every:
                self._cut()
            await asyncio.sleep(0)

    async def _take_turn(self, direction: _Direction, size: int, backlog: bool) -> None:
        if direction.rate is None:
            return
        # Bytes that were already queued make up for this thread's late wake-ups; an idle line earns nothing.
        credit = self._queue_bytes / direction.rate if backlog else 0.0
        now = self._loop.time()
        direction.free_at = max(direction.free_at, now - min(credit, 0.25)) + size / direction.rate
        await asyncio.sleep(direction.free_at - now)

    async def _deliver(self, line: _Line, sink: socket.socket, relay: asyncio.Task[None]) -> None:
        while True:
            due, chunk = await line.get()
            if (delay := due - self._loop.time()) > 0:
                await asyncio.sleep(delay)
            await self._flowing.wait()
            if relay in self._forgotten:
                continue
            if isinstance(chunk, OSError):
                raise chunk
            if not chunk:
                sink.shutdown(socket.SHUT_WR)
                return
            await self._loop.sock_sendall(sink, chunk)

    def _spoil(self, chunk: bytes) -> bytes:
        if not (chunk and self._to_damage):
            return chunk
        self._to_damage -= 1
        self.damaged += 1
        spoilt = bytearray(chunk)
        spoilt[self._random.randrange(len(spoilt))] ^= 1 << self._random.randrange(8)
        return bytes(spoilt)


def _has_more(source: socket.socket) -> bool:
    try:
        return bool(source.recv(1, socket.MSG_PEEK))
    except OSError:
        return False
