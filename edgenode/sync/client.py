"""The HTTPS client for a parent: it pins certificates, detects stalls, and explains each failure."""

import asyncio
import hashlib
import re
import socket
import ssl
import time
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, Self, TypeVar

import aiohttp

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, Cloned, EdgenodeError, NotFound, OutOfSpace, Refused, Unavailable
from edgenode.model.message import Message, message
from edgenode.settings.sync import SyncSettings
from edgenode.sync import messages
from edgenode.sync.activity import Activity
from edgenode.sync.messages import MAX_BODY_BYTES, PACKED_JSON, SESSION_HEADER, STALL_SECONDS
from edgenode.sync.trust.peers import Peer

T = TypeVar("T")

_PIECE_BYTES = 64 << 10
_UNSENT_BYTES = 32 << 10
# Just under the parent's. A connection that is kept saves the next study two round trips.
_KEEPALIVE_SECONDS = 70
_PINGS = 5
_NEAR_SECONDS, _SURELY_FAR_SECONDS = 0.003, 0.15
# Roughly what the headers of a request or of its answer cost, with TLS.
HEADER_BYTES = 250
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


class Stalled(LinkDown):
    """The connection stayed open, and carried nothing."""


class NewSession(EdgenodeError):
    """The parent has restarted or changed, so what we remember of it may no longer hold."""


class Client:
    def __init__(self, local: LocalNode, peer: Peer, activity: Activity | None = None) -> None:
        self.session = ""
        """While set, an answer from any other session of the parent raises `NewSession`."""
        self.last_session = ""
        self.is_near: bool | None = None
        """Whether the parent answers as quickly as one in the same building; None until it is timed."""
        self._peer = peer
        self._activity = activity or Activity()
        headers = {"Accept": PACKED_JSON}
        if peer.credential:
            headers["Authorization"] = f"Bearer {peer.credential}"
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                ssl=_Pins(peer.pins), socket_factory=_socket, keepalive_timeout=_KEEPALIVE_SECONDS
            ),
            headers=headers,
            skip_auto_headers=("User-Agent", "Accept-Encoding"),
            proxy=local.config.get(SyncSettings).proxy or None,
            timeout=aiohttp.ClientTimeout(total=None),
            auto_decompress=False,
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.close()

    @asynccontextmanager
    async def connecting(self, count: int) -> AsyncIterator[None]:
        """Opens further connections during the block, and keeps them for later calls."""
        pings = [asyncio.create_task(self.call("GET", "/v1/ping", dict)) for _ in range(count)]
        try:
            yield
            if pings:
                await asyncio.wait(pings, timeout=_SURELY_FAR_SECONDS)
        finally:
            for ping in pings:
                ping.cancel()
            await asyncio.gather(*pings, return_exceptions=True)

    async def time_round_trip(self) -> None:
        """Sets `is_near` by pinging. Either end may be busy, so a slightly late answer gets more tries."""
        for _ in range(_PINGS):
            began = time.monotonic()
            await self.call("GET", "/v1/ping", dict)
            seconds = time.monotonic() - began
            if not _NEAR_SECONDS < seconds < _SURELY_FAR_SECONDS:
                break
        self.is_near = seconds <= _NEAR_SECONDS

    async def call(
        self, method: str, path: str, shape: type[T], body: Any = None, query: Mapping[str, Any] | None = None
    ) -> T:
        """Sends a request, and decodes the answer. `body` is a message, or a stream of bytes."""
        async with self.stream(method, path, body, query) as answer:
            data = await _read(answer)
        return messages.decode(data, PACKED_JSON, shape)

    @asynccontextmanager
    async def stream(
        self, method: str, path: str, body: Any = None, query: Mapping[str, Any] | None = None
    ) -> AsyncIterator[AsyncIterator[bytes]]:
        loop = asyncio.get_running_loop()
        watchdog = asyncio.timeout(STALL_SECONDS)
        is_open = True

        def progressed() -> None:
            if is_open and not watchdog.expired():
                watchdog.reschedule(loop.time() + STALL_SECONDS)

        async def sent(chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
            async for chunk in chunks:
                progressed()
                yield chunk
                self._activity.count(sent=len(chunk))

        async def received(response: aiohttp.ClientResponse) -> AsyncIterator[bytes]:
            while chunk := await response.content.readany():
                progressed()
                self._activity.count(received=len(chunk))
                yield chunk

        data, headers = None, {}
        if isinstance(body, AsyncIterable):
            data = sent(body)
        elif body is not None:
            packed = await asyncio.to_thread(messages.encode, body, PACKED_JSON)
            data, headers = sent(_pieces(packed)), {"Content-Type": PACKED_JSON}
        url = f"https://{self._peer.address}{path}"
        try:
            async with (
                watchdog,
                self._http.request(
                    method, url, params=query, data=data, headers=headers, allow_redirects=False
                ) as response,
            ):
                progressed()
                self._activity.count(sent=HEADER_BYTES, received=HEADER_BYTES)
                await self._check(response, received(response))
                yield received(response)
        except (aiohttp.ClientError, ConnectionError, TimeoutError, ssl.SSLError) as error:
            # aiohttp reports a failure of the body that we supply as one of the connection.
            cause = error.__cause__
            raise cause if isinstance(cause, EdgenodeError) else self._explain(error) from None
        finally:
            is_open = False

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
        if self.session and session != self.session:
            raise NewSession("{node} has restarted.", node=self._peer.node)

    def _explain(self, error: BaseException) -> LinkDown:
        address = self._peer.address
        if isinstance(error, TimeoutError):
            return Stalled(
                "Nothing came from {address} for {stall_seconds} s: the link has stalled.",
                address=address,
                stall_seconds=STALL_SECONDS,
            )
        return LinkDown(_plain_words(error, address))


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

    def check(self, transport: asyncio.Transport) -> None:
        shown = hashlib.sha256(transport.get_extra_info("ssl_object").getpeercert(binary_form=True))
        if shown.hexdigest() not in self._pins:
            raise aiohttp.ServerFingerprintMismatch(self.fingerprint, shown.digest(), "", 0)
        keep_buffer_short(transport)  # aiohttp shows a new connection nowhere else


def keep_queue_short(connection: socket.socket) -> None:
    """Limits unsent bytes in the kernel. Megabytes queued there would hide a stall and delay urgent data."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)


def keep_buffer_short(transport: asyncio.Transport) -> None:
    """Limits the write buffer of asyncio's TLS layer, which would queue half a megabyte."""
    transport.set_write_buffer_limits(_UNSENT_BYTES)


def _socket(address: aiohttp.AddrInfoType) -> socket.socket:
    connection = socket.socket(*address[:3])
    keep_queue_short(connection)
    return connection


async def _pieces(data: bytes) -> AsyncIterator[bytes]:
    for start in range(0, len(data), _PIECE_BYTES):
        yield data[start : start + _PIECE_BYTES]


async def _read(chunks: AsyncIterator[bytes]) -> bytes:
    data = bytearray()
    async for chunk in chunks:
        data += chunk
        if len(data) > MAX_BODY_BYTES:
            raise BadCall("The parent's answer is larger than {limit} MiB.", limit=MAX_BODY_BYTES >> 20)
    return bytes(data)
