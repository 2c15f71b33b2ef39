"""The HTTPS client for a parent: it pins certificates, detects stalls, and explains each failure."""

import asyncio
import hashlib
import math
import re
import socket
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Mapping
from contextlib import aclosing, asynccontextmanager, closing, contextmanager, suppress
from typing import Any, Self, TypeVar

import aiohttp
from aiohttp.abc import AbstractStreamWriter

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, Cloned, EdgenodeError, NotFound, OutOfSpace, Refused, Unavailable
from edgenode.model.message import Message, message
from edgenode.settings.sync import SyncSettings
from edgenode.sync import messages, tcp
from edgenode.sync.activity import Activity
from edgenode.sync.messages import (
    FEATURES_HEADER,
    HEARTBEAT,
    MAX_BODY_BYTES,
    PACKED_JSON,
    SESSION_HEADER,
    STALL_SECONDS,
)
from edgenode.sync.tasks import Tasks
from edgenode.sync.trust.peers import Peer

T = TypeVar("T")
Upload = Callable[[tcp.Connection], AsyncGenerator[bytes]]
"""Gives the bytes that a connection is to carry."""

_PIECE_BYTES = 64 << 10
# Just under the parent's. A connection that is kept saves the next study two round trips.
_KEEPALIVE_SECONDS = 70
_PINGS = 5
_NEAR_SECONDS, _SURELY_FAR_SECONDS = 0.003, 0.15
# Roughly what the headers of a request or of its answer cost, with TLS.
HEADER_BYTES = 250
_HEARTBEAT_BYTES = 30
_LATE_SECONDS = 1.5
_CONNECTION_ERRORS = (aiohttp.ClientError, ConnectionError, TimeoutError, ssl.SSLError)
_ERRORS: dict[int, type[EdgenodeError]] = {
    400: BadCall,
    401: Refused,
    403: Refused,
    404: NotFound,
    409: Cloned,
    507: OutOfSpace,
}


class LinkDown(Unavailable):
    """The connection failed, as opposed to the parent answering with an error."""


class Unreachable(LinkDown):
    """No connection could be opened."""


class Stalled(LinkDown):
    """The connection stayed open, and carried nothing."""


class NewSession(EdgenodeError):
    """The parent has restarted or changed, so what we remember of it may no longer hold."""


class Client:
    def __init__(self, local: LocalNode, peer: Peer, activity: Activity | None = None) -> None:
        self.session = ""
        """While set, an answer from any other session of the parent raises `NewSession`."""
        self.last_session = ""
        self.features: frozenset[str] = frozenset()
        """Those of `messages.FEATURES` that the parent listed at the last hello."""
        self.round_trip = math.inf
        """In seconds, once it is timed."""
        self._peer = peer
        self._activity = activity or Activity()
        self._proxy = local.config.get(SyncSettings).proxy or None
        self._pins = _Pins(peer.pins)
        self._http = self._new_pool()
        self._heard_at = 0.0

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.close()

    @property
    def is_near(self) -> bool:
        """Whether the parent answers as quickly as one in the same building."""
        return self.round_trip <= _NEAR_SECONDS

    @property
    def newest_connection(self) -> tcp.Connection:
        return self._pins.connection

    async def drop_connections(self) -> None:
        """Closes those that are kept for later calls. What silenced one connection has silenced these too."""
        old, self._http = self._http, self._new_pool()
        await old.close()

    @asynccontextmanager
    async def connecting(self, count: int) -> AsyncIterator[None]:
        """Opens further connections during the block, and keeps them for later calls."""
        async with Tasks() as pings:
            for _ in range(count):
                pings.start(self.call("GET", "/v1/ping", dict))
            yield
            await pings.finish(_SURELY_FAR_SECONDS)

    async def time_round_trip(self) -> None:
        """Sets `round_trip` by pinging. Either end may be busy, so a slightly late answer gets more tries."""
        for _ in range(_PINGS):
            began = time.monotonic()
            await self.call("GET", "/v1/ping", dict)
            self.round_trip = min(self.round_trip, time.monotonic() - began)
            if not _NEAR_SECONDS < self.round_trip < _SURELY_FAR_SECONDS:
                break

    async def call(
        self,
        method: str,
        path: str,
        shape: type[T],
        body: Any = None,
        query: Mapping[str, Any] | None = None,
        heartbeat: int = 0,
    ) -> T:
        """Sends a request, and decodes the answer. `body` is a message, or an `Upload`.

        With `heartbeat`, a parent that can do so sends a byte every so many seconds until it answers.
        """
        if "heartbeat" not in self.features:
            heartbeat = 0
        if heartbeat:
            query = {**(query or {}), "heartbeat": heartbeat * 1000}
        async with self.stream(method, path, body, query, heartbeat) as answer:
            data = await _read(answer)
        return messages.decode(data, PACKED_JSON, shape)

    @asynccontextmanager
    async def stream(
        self,
        method: str,
        path: str,
        body: Any = None,
        query: Mapping[str, Any] | None = None,
        heartbeat: int = 0,
    ) -> AsyncIterator[AsyncIterator[bytes]]:
        watchdog, data, headers = _Watchdog(), None, {}
        if callable(body):
            data = _Body(lambda connection: self._sent(body(connection), watchdog))
        elif body is not None:
            packed = await asyncio.to_thread(messages.encode, body, PACKED_JSON)
            data, headers = (
                _Body(lambda _: self._sent(_pieces(packed), watchdog)),
                {"Content-Type": PACKED_JSON},
            )
        url = f"https://{self._peer.address}{path}"
        with self._explaining(watchdog), closing(watchdog):
            async with Tasks() as tasks, watchdog.start():
                if heartbeat:
                    tasks.start(self._expect_heartbeats(heartbeat, watchdog))
                async with self._http.request(
                    method, url, params=query, data=data, headers=headers, allow_redirects=False
                ) as response:
                    watchdog.progressed()
                    self._heard_at = time.monotonic()
                    self._activity.count(sent=HEADER_BYTES, received=HEADER_BYTES)
                    await self._check(response, self._received(response, watchdog, bool(heartbeat)))
                    yield self._received(response, watchdog, bool(heartbeat))

    def _new_pool(self) -> aiohttp.ClientSession:
        headers = {"Accept": PACKED_JSON}
        if self._peer.credential:
            headers["Authorization"] = f"Bearer {self._peer.credential}"
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                ssl=self._pins, socket_factory=_socket, keepalive_timeout=_KEEPALIVE_SECONDS
            ),
            headers=headers,
            skip_auto_headers=("User-Agent", "Accept-Encoding"),
            proxy=self._proxy,
            timeout=aiohttp.ClientTimeout(total=None),
            auto_decompress=False,
        )

    async def _sent(self, chunks: AsyncGenerator[bytes], watchdog: "_Watchdog") -> AsyncGenerator[bytes]:
        async with aclosing(chunks):
            async for chunk in chunks:
                watchdog.progressed()
                yield chunk
                self._activity.count(sent=len(chunk))

    async def _received(
        self, response: aiohttp.ClientResponse, watchdog: "_Watchdog", has_heartbeats: bool
    ) -> AsyncIterator[bytes]:
        """The answer's bytes. Heartbeats are counted only with it, since each count is written to disk."""
        uncounted = 0
        with self._explaining(watchdog):  # another task than the request's may be reading
            while chunk := await response.content.readany():
                watchdog.progressed()
                self._heard_at = time.monotonic()
                if has_heartbeats and not (chunk := chunk.lstrip(HEARTBEAT)):
                    uncounted += _HEARTBEAT_BYTES
                    continue
                self._activity.count(received=len(chunk) + uncounted)
                has_heartbeats, uncounted = False, 0
                yield chunk

    async def _expect_heartbeats(self, seconds: int, watchdog: "_Watchdog") -> None:
        """Ends a request early if all connections are silent while a new one works, as after a NAT's reset.

        If a new one fails too, the line itself is out, and the old ones may yet come back with it.
        """
        patience, since = seconds + _LATE_SECONDS + 4 * min(self.round_trip, 1), time.monotonic()
        while True:
            await asyncio.sleep(max(since, self._heard_at) + patience - time.monotonic())
            began, heard_at = time.monotonic(), self._heard_at
            if began - heard_at >= patience and await self._answers_anew(patience):
                await asyncio.sleep(time.monotonic() - began + _LATE_SECONDS / 2)
                if self._heard_at == heard_at:
                    watchdog.expire(round(time.monotonic() - heard_at))
                    return
            since = began if began - heard_at >= patience else since

    async def _answers_anew(self, seconds: float) -> bool:
        with suppress(*_CONNECTION_ERRORS):
            url = f"https://{self._peer.address}/v1/ping"
            async with (
                asyncio.timeout(seconds),
                self._new_pool() as pool,
                pool.get(url, allow_redirects=False),
            ):
                return True
        return False

    @contextmanager
    def _explaining(self, watchdog: "_Watchdog") -> Iterator[None]:
        try:
            yield
        except _CONNECTION_ERRORS as error:
            # aiohttp reports a failure of the body that we supply as one of the connection.
            cause = error.__cause__
            raise cause if isinstance(cause, EdgenodeError) else self._explain(error, watchdog) from None

    async def _check(self, response: aiohttp.ClientResponse, answer: AsyncIterator[bytes]) -> None:
        session = response.headers.get(SESSION_HEADER)
        if response.content_type != PACKED_JSON and (response.status >= 300 or not session):
            raise LinkDown(
                "{address} answered with status {status}, not as an edgenode.",
                address=self._peer.address,
                status=response.status,
            )
        if response.status >= 300:
            problem = messages.decode(await _read(answer), PACKED_JSON, dict[str, str])
            reason = messages.reason_in(problem)
            raise _ERRORS.get(response.status, Unavailable)(
                message("{name}: {reason}", name=self._peer.node, reason=reason)
            )
        self.last_session = session or ""
        if response.url.path == "/v1/hello":
            self.features = frozenset(response.headers.get(FEATURES_HEADER, "").split())
        if self.session and session != self.session:
            raise NewSession("{node} has restarted.", node=self._peer.node)

    def _explain(self, error: BaseException, watchdog: "_Watchdog") -> LinkDown:
        address = self._peer.address
        if isinstance(error, TimeoutError):
            return Stalled(
                "Nothing came from {address} for {stall_seconds} s: the link has stalled.",
                address=address,
                stall_seconds=watchdog.seconds,
            )
        kind = Unreachable if isinstance(error, aiohttp.ClientConnectorError) else LinkDown
        return kind(_plain_words(error, address))


def check_address(address: str) -> str:
    found = re.fullmatch(r"([\w.-]+|\[[0-9A-Fa-f:.]+\]):(\d{1,5})", address, re.ASCII)
    if not found or not 0 < int(found[2]) < 65536:
        raise BadCall("{address} is not an address. Write it as HOST:PORT.", address=repr(address))
    return address


def _plain_words(error: BaseException, address: str) -> Message:
    """Explains a connection error.

    It never uses the error's own text, which may hold the proxy's password.
    """
    match error:
        case aiohttp.ServerFingerprintMismatch():
            return message(
                "{address} shows a certificate other than the one in the invitation, so nothing was sent. "
                "A Wi-Fi login page or another machine may be in the way.",
                address=address,
            )
        case aiohttp.ClientHttpProxyError():
            return message(
                "The proxy refused the link with status {status}. Check sync.proxy.", status=error.status
            )
        case aiohttp.ClientProxyConnectionError():
            return message("The proxy does not answer. Check sync.proxy.")
        case aiohttp.ClientSSLError():
            return message(
                "What answers at {address} does not speak TLS. A Wi-Fi login page may be in the way.",
                address=address,
            )
        case aiohttp.ClientConnectorDNSError():
            return message(
                "The name in {address} cannot be looked up. Check the internet connection.", address=address
            )
        case aiohttp.ClientConnectorError():
            return message(
                "{address} cannot be reached. Check the connection, and that the node there is running.",
                address=address,
            )
    return message("The connection to {address} was cut.", address=address)


class _Pins(aiohttp.Fingerprint):
    """Accepts any of several certificates, which lets a parent announce its next one."""

    def __init__(self, pins: list[str]) -> None:
        super().__init__(bytes.fromhex(pins[0]))
        self._pins = pins
        self.connection = tcp.Connection(None)

    def check(self, transport: asyncio.Transport) -> None:
        shown = hashlib.sha256(transport.get_extra_info("ssl_object").getpeercert(binary_form=True))
        if shown.hexdigest() not in self._pins:
            raise aiohttp.ServerFingerprintMismatch(self.fingerprint, shown.digest(), "", 0)
        tcp.tune(transport)  # aiohttp shows a new connection nowhere else
        self.connection = tcp.Connection(transport)


class _Watchdog:
    """Ends a request that makes no progress."""

    def __init__(self) -> None:
        self.seconds = STALL_SECONDS
        self._timeout: asyncio.Timeout | None = None

    def start(self) -> asyncio.Timeout:
        self._timeout = asyncio.timeout(STALL_SECONDS)
        return self._timeout

    def progressed(self) -> None:
        self._reschedule(STALL_SECONDS)

    def expire(self, silent_seconds: int) -> None:
        self.seconds = silent_seconds
        self._reschedule(0)
        self.close()

    def close(self) -> None:
        self._timeout = None

    def _reschedule(self, seconds: float) -> None:
        with suppress(RuntimeError):  # it has expired, or the request is over
            if self._timeout:
                self._timeout.reschedule(asyncio.get_running_loop().time() + seconds)


class _Body(aiohttp.Payload):
    """A request's body, which is told the connection that carries it."""

    _autoclose = True

    def __init__(self, upload: Upload) -> None:
        super().__init__(upload)

    async def write(self, writer: AbstractStreamWriter) -> None:
        self._consumed = True
        async with aclosing(self._value(tcp.Connection(getattr(writer, "transport", None)))) as chunks:
            async for chunk in chunks:
                await writer.write(chunk)

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("A stream has no text.")


def _socket(address: aiohttp.AddrInfoType) -> socket.socket:
    connection = socket.socket(*address[:3])
    tcp.keep_queue_short(connection)
    return connection


async def _pieces(data: bytes) -> AsyncGenerator[bytes]:
    for start in range(0, len(data), _PIECE_BYTES):
        yield data[start : start + _PIECE_BYTES]


async def _read(chunks: AsyncIterator[bytes]) -> bytes:
    data = bytearray()
    async for chunk in chunks:
        data += chunk
        if len(data) > MAX_BODY_BYTES:
            raise BadCall("The parent's answer is larger than {limit} MiB.", limit=MAX_BODY_BYTES >> 20)
    return bytes(data)
