"""Reads and writes multipart/related bodies as streams.

aiohttp's reader refuses boundaries of over 70 characters, and Orthanc sends 73.
"""

import asyncio
import email.parser
import secrets
from collections.abc import AsyncIterator, Generator, Iterable
from typing import NamedTuple, Protocol

from edgenode.model.errors import BadCall

PIECE_BYTES = 1 << 20
MAX_PART_HEADER_BYTES = 1 << 14
IDLE_SECONDS = 120


class Readable(Protocol):
    async def read(self, limit: int, /) -> bytes: ...


class Part(NamedTuple):
    """One part of a reply. Its body is read only as it is written."""

    content_type: str
    body: Iterable[bytes]
    location: str = ""


def new_boundary() -> str:
    """Returns a random boundary, which no stored instance can contain."""
    return secrets.token_hex(16)


def write(parts: Iterable[Part], boundary: str) -> Generator[bytes, None, None]:
    """Yields a multipart body."""
    for content_type, body, location in parts:
        located = f"Content-Location: {location}\r\n" if location else ""
        yield f"--{boundary}\r\nContent-Type: {content_type}\r\n{located}\r\n".encode()
        yield from body
        yield b"\r\n"
    yield f"--{boundary}--".encode()


class Reader:
    """Reads a multipart body part by part. Without a boundary, the whole body is the one part."""

    def __init__(self, content: Readable, boundary: str) -> None:
        self._content = content
        self._delimiter = b"\r\n--" + boundary.encode("utf-8", "surrogateescape") if boundary else b""
        self._buffer = bytearray(b"\r\n" if boundary else b"")
        self._in_part = bool(boundary)
        self._headers = b""

    def header(self, name: str) -> str:
        """One header of the current part, or ""."""
        found = email.parser.BytesHeaderParser().parsebytes(self._headers.lstrip())
        return " ".join(str(found.get(name, "")).split())

    async def next_part(self) -> bool:
        """Skips what is left of the current part, and the next one's headers. False at the end."""
        async for _ in self.pieces():
            pass
        if not self._delimiter:
            self._in_part = await self._fill()
            return self._in_part
        while not self._buffer.startswith(b"--"):
            if (end := self._buffer.find(b"\r\n\r\n", 0, MAX_PART_HEADER_BYTES)) >= 0:
                self._headers = self._take(end, 4)
                self._in_part = True
                return True
            if len(self._buffer) >= MAX_PART_HEADER_BYTES:
                raise BadCall(
                    "A part's headers pass {limit} bytes. Check its line ends.", limit=MAX_PART_HEADER_BYTES
                )
            if not await self._fill():
                if self._buffer.strip():
                    raise BadCall("The body ends inside a part's headers. Send it again.")
                break
        return False

    async def pieces(self) -> AsyncIterator[bytes]:
        """The current part. All pieces but the last have at least `PIECE_BYTES`."""
        buffer, delimiter, searched = self._buffer, self._delimiter, 0
        while self._in_part:
            if delimiter and (end := buffer.find(delimiter, searched)) >= 0:
                self._in_part = False
                yield self._take(end, len(delimiter))
                return
            searched = max(0, len(buffer) - len(delimiter))
            if searched >= PIECE_BYTES:
                yield self._take(searched, 0)
                searched = 0
            if not await self._fill():
                if delimiter:
                    raise BadCall("The body ends before its closing boundary. Send it again.")
                self._in_part = False
                yield self._take(len(buffer), 0)

    def _take(self, count: int, skip: int) -> bytes:
        data = bytes(memoryview(self._buffer)[:count])
        del self._buffer[: count + skip]
        return data

    async def _fill(self) -> bool:
        try:
            async with asyncio.timeout(IDLE_SECONDS):
                data = await self._content.read(PIECE_BYTES)
        except TimeoutError:
            raise BadCall(
                "Nothing arrived for {idle_seconds} seconds. Send it again.", idle_seconds=IDLE_SECONDS
            ) from None
        self._buffer += data
        return bool(data)
