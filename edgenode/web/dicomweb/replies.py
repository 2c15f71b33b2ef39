"""Streams the output of a blocking generator, without holding a thread while the client is slow to read."""

import asyncio
import math
import time
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain

from aiohttp import web

from edgenode.dicom import charsets, multipart
from edgenode.dicom.multipart import Part
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.web.dicomweb import media
from edgenode.web.dicomweb.native_xml import to_xml

UTF8 = {"00080005": {"vr": "CS", "Value": [charsets.UTF8]}}

_BATCH_BYTES = 2 << 20
# Images that must be unpacked come slowly, and the first should not wait for the next.
_BATCH_SECONDS = 0.01
_SMALL_PIECE_BYTES = 1 << 14

Pieces = Generator[bytes, None, None]


async def stream(
    request: web.Request,
    pieces: Pieces,
    headers: Mapping[str, str],
    *,
    status: int = 200,
    batch_bytes: int = _BATCH_BYTES,
) -> web.StreamResponse:
    """Sends `pieces` as the reply.

    Until the first batch is made, `pieces` may add headers, and an error sets the status. A later error
    closes the connection.
    """
    seconds = _BATCH_SECONDS if "Content-Length" in headers else math.inf
    making = asyncio.create_task(asyncio.to_thread(_batch, pieces, batch_bytes, seconds))
    try:
        batch, more = await asyncio.shield(making)
        if not more:
            return web.Response(body=b"".join(batch), status=status, headers=headers)
        response = web.StreamResponse(status=status, headers=headers)
        await response.prepare(request)
        while batch and request.method != "HEAD":
            making = asyncio.create_task(asyncio.to_thread(_batch, pieces, batch_bytes, seconds))
            for piece in batch:
                await response.write(piece)
            batch, _ = await asyncio.shield(making)
        return response
    finally:
        # A generator cannot be closed while a thread runs it.
        making.add_done_callback(lambda task: _close(pieces, task))


def _close(pieces: Pieces, task: asyncio.Task[tuple[list[bytes], bool]]) -> None:
    if not task.cancelled():
        task.exception()
    with suppress(ValueError):  # still running, when the loop itself shuts down
        pieces.close()


def _batch(pieces: Pieces, limit: int, seconds: float) -> tuple[list[bytes], bool]:
    """The next `limit` bytes or what came in `seconds`, small pieces joined, and whether more may follow."""
    batch: list[bytes] = []
    small: list[bytes] = []
    size, deadline = 0, time.monotonic() + seconds
    more = False
    for piece in pieces:
        if len(piece) < _SMALL_PIECE_BYTES:
            small.append(piece)
        else:
            batch += b"".join(small), piece
            small.clear()
        size += len(piece)
        if more := size >= limit or (bool(batch) and time.monotonic() > deadline):
            break
    return list(filter(None, [*batch, b"".join(small)])), more


async def parts(
    request: web.Request, content: Iterator[Part], length: int | None = None
) -> web.StreamResponse:
    """Sends a multipart reply. There must be at least one part, since the first gives the reply its type."""
    headers = {} if length is None else {"Content-Length": str(length)}
    boundary = multipart.new_boundary()

    def pieces() -> Pieces:
        first = next(content)
        part_type = first.content_type.partition(";")[0]
        headers["Content-Type"] = f'{media.MULTIPART}; type="{part_type}"; boundary={boundary}'
        yield from multipart.write(chain([first], content), boundary)

    return await stream(request, pieces(), headers)


async def only_part(request: web.Request, content: Iterator[Part]) -> web.StreamResponse:
    """The first part as the whole reply."""
    headers: dict[str, str] = {}

    def pieces() -> Pieces:
        part = next(content)
        headers["Content-Type"] = part.content_type
        yield from part.body

    return await stream(request, pieces(), headers)


def data_set_format(request: web.Request) -> str:
    for wanted in media.accepted(request):
        if wanted.admits(media.JSON) and not wanted.multipart:
            return media.JSON
        if wanted.admits(media.XML):
            return media.XML
    raise media.not_acceptable(f"This is sent as {media.JSON} or {media.XML}. Accept one of them.")


def encoder(request: web.Request) -> Callable[[Json, str], bytes]:
    """It takes a data set, and the address that its BulkDataURIs are relative to, or ""."""
    return _to_json if data_set_format(request) == media.JSON else to_xml


async def data_sets(
    request: web.Request, content: Iterable[bytes], warnings: Sequence[str] = ()
) -> web.StreamResponse:
    """What `encoder` made, as a JSON array or as XML parts."""
    headers = warning_header(warnings)
    if data_set_format(request) == media.JSON:
        content_type, pieces = media.JSON, _json_array(content)
    else:
        boundary = multipart.new_boundary()
        content_type = f'{media.MULTIPART}; type="{media.XML}"; boundary={boundary}'
        pieces = multipart.write((Part(media.XML, [item]) for item in content), boundary)
    # The headers of a series shrink some thirtyfold, which a slow link notices.
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        headers |= {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"}
        pieces = _gzipped(pieces)
    return await stream(request, pieces, headers | {"Content-Type": content_type})


def warning_header(warnings: Sequence[str]) -> dict[str, str]:
    return {"Warning": ", ".join(f'299 edgenode "{text}"' for text in warnings)} if warnings else {}


def _to_json(data_set: Json, bulk_base: str) -> bytes:
    data = canonical.encode(data_set)
    if not bulk_base:
        return data
    # Inside a JSON string these quotes would be escaped, so only real keys match.
    return data.replace(b'"BulkDataURI":"', b'"BulkDataURI":' + canonical.encode(bulk_base)[:-1])


def _json_array(content: Iterable[bytes]) -> Pieces:
    yield b"["
    for number, data in enumerate(content):
        yield b"," + data if number else data
    yield b"]"


def _gzipped(pieces: Pieces) -> Pieces:
    compressor = zlib.compressobj(1, wbits=16 + zlib.MAX_WBITS)
    yield from map(compressor.compress, pieces)
    yield compressor.flush()
