"""Files that are saved, not shown. They are sent as they are made, in bounded memory."""

import io
import zipfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from aiohttp import web

from edgenode.web.dicomweb import replies


class Member(NamedTuple):
    path: str
    size: int
    """Roughly, to choose the form of its entry."""
    pieces: Iterable[bytes]


async def download(
    request: web.Request, name: str, content_type: str, pieces: Iterable[bytes]
) -> web.StreamResponse:
    """`name` is always ours, so it names no patient and needs no quoting. `pieces` runs in a thread."""

    def generated() -> replies.Pieces:
        yield from pieces

    headers = {"Content-Type": content_type, "Content-Disposition": f'attachment; filename="{name}"'}
    return await replies.stream(request, generated(), headers)


class _Outlet(io.RawIOBase):
    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._pieces.append(bytes(data))
        return len(data)

    def take(self) -> bytes:
        taken, self._pieces = self._pieces, []
        return b"".join(taken)


def zipped(members: Iterable[Member]) -> Iterator[bytes]:
    outlet = _Outlet()
    with zipfile.ZipFile(outlet, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zip_file:
        for member in members:
            with zip_file.open(member.path, "w", force_zip64=member.size > 1 << 30) as entry:
                for piece in member.pieces:
                    entry.write(piece)
                    yield outlet.take()
    yield outlet.take()
