"""Recognises archives and compressed files by their first bytes, and reads the members of tar and its kin."""

import bz2
import gzip
import lzma
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, BinaryIO, Literal

from edgenode.dicom import streams
from edgenode.files.sources import MAX_MEMBER_BYTES, MAX_ZIP_MEMBERS, ZIP_MARKS
from edgenode.model.errors import Corrupt, Refused

HEAD_BYTES = 40_000
"""Enough to recognise any kind. A disc image is marked 32 KiB from its start."""

Kind = Literal["", "zip", "tar", "compressed", "unsupported"]

_DECOMPRESSORS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"BZh": bz2.open,
}
# 7z, RAR and Zstandard; then ISO 9660 and UDF.
_UNSUPPORTED, _DISCS = (b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07", b"\x28\xb5\x2f\xfd"), (b"CD001", b"BEA01")
_DISC_MARK_AT = 0x8001
_DAMAGE = (
    EOFError,
    gzip.BadGzipFile,
    zlib.error,
    lzma.LZMAError,
    tarfile.TarError,
    ValueError,
    RecursionError,
)
# No images shrink more than this, and a few kilobytes of bzip2 could otherwise keep a core busy for hours.
_MAX_RATIO, _ALWAYS_ALLOWED_BYTES = 1000, 1 << 30


def kind_of(head: bytes) -> Kind:
    """The kind of archive that starts with these `HEAD_BYTES`, or "" for any other file."""
    if head[128:132] == b"DICM":
        return ""
    if head.startswith(ZIP_MARKS):
        return "zip"
    if head.startswith(_UNSUPPORTED) or head.startswith(_DISCS, _DISC_MARK_AT):
        return "unsupported"
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return "compressed" if head.startswith(tuple(_DECOMPRESSORS)) else ""
    return "tar"


def members(stream: BinaryIO) -> Iterator[tuple[str, IO[bytes]]]:
    """The name and content of each file in a tar archive or a compressed file. Read each before the next.

    Raises `Corrupt` or `Refused`. Read the contents inside `reporting_damage`.
    """
    head = streams.read_up_to(stream, 0, HEAD_BYTES)
    with reporting_damage():
        if kind_of(head) == "tar":
            yield from _tar_members(stream)
            return
        with _verified(stream, head) as plain:
            if kind_of(streams.read_up_to(plain, 0, HEAD_BYTES)) == "tar":
                yield from _tar_members(plain)
            else:
                plain.seek(0)
                yield "", plain


@contextmanager
def reporting_damage() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno:  # bzip2's own errors have none
            raise
        raise _damaged() from None


def _verified(stream: BinaryIO, head: bytes) -> Any:
    """Opens a compressed file after reading it to its end, since its checksum comes only there."""
    limit = max(_ALWAYS_ALLOWED_BYTES, _MAX_RATIO * stream.seek(0, 2))
    stream.seek(0)
    plain = next(open_ for mark, open_ in _DECOMPRESSORS.items() if head.startswith(mark))(stream)
    while plain.read(streams.CHUNK_BYTES):
        if plain.tell() > limit:
            raise _too_large()
    return plain


def _tar_members(stream: BinaryIO) -> Iterator[tuple[str, IO[bytes]]]:
    stream.seek(0)
    with tarfile.open(fileobj=stream, mode="r:") as tar:
        for number, member in enumerate(tar):
            if number >= MAX_ZIP_MEMBERS or member.size > MAX_MEMBER_BYTES:
                raise _too_large()
            if member.isreg() and (content := tar.extractfile(member)):
                yield member.name, content
        # tarfile takes a damaged or missing header for the end, and would lose the rest in silence.
        if streams.read_up_to(stream, tar.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise _damaged()


def _damaged() -> Corrupt:
    return Corrupt("The archive is damaged or incomplete. Copy it again.")


def _too_large() -> Refused:
    return Refused("The archive holds too much to be read in place. Unpack it first.")
