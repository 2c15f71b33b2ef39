"""Streams downloads and zip archives as they are made, in bounded memory."""

import io
import zipfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from aiohttp import web

from edgenode.web.dicomweb import replies


class Member(NamedTuple):
    """One file of a zip archive."""

    path: str
    size: int
    """An estimate, used only to decide whether the entry needs ZIP64."""
    pieces: Iterable[bytes]


async def download(
    request: web.Request, name: str, content_type: str, pieces: Iterable[bytes]
) -> web.StreamResponse:
    """Sends `pieces` as a file to save. They are read in a thread.

    `name` is not quoted, so it must be our own text, and never a patient's name.
    """

    def generated() -> replies.Pieces:
        yield from pieces

    headers = {"Content-Type": content_type, "Content-Disposition": f'attachment; filename="{name}"'}
    return await replies.stream(request, generated(), headers)


class _Buffer(io.RawIOBase):
    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._pieces.append(bytes(data))
        return len(data)

    def take(self) -> bytes:
        taken, self._pieces = self._pieces, []
        return b"".join(taken)


def zipped(members: Iterable[Member]) -> Iterator[bytes]:
    """Yields a zip archive of the members, piece by piece."""
    buffer = _Buffer()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zip_file:
        for member in members:
            with zip_file.open(member.path, "w", force_zip64=member.size > 1 << 30) as entry:
                for piece in member.pieces:
                    entry.write(piece)
                    yield buffer.take()
    yield buffer.take()
