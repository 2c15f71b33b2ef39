"""Tells photos, clips and documents apart, and describes what DICOM takes of one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from edgenode.model.canonical import Json

Kind = Literal["photo", "clip", "document"]
HEAD_BYTES = 132
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1", b"avif")


@dataclass(frozen=True)
class Content:
    """Pixel data or a document, in `size` bytes, with the attributes that describe it."""

    syntax: str
    attributes: Json
    size: int
    pieces: Iterable[bytes]


def kind_of(head: bytes) -> Kind | None:
    """What a file is, by its first `HEAD_BYTES`. Names are no guide, since messengers change them."""
    if head[128:132] == b"DICM":
        return None
    if head[4:8] == b"ftyp":
        return "photo" if head[8:12] in _HEIF_BRANDS else "clip"
    if head.startswith((b"\xff\xd8\xff", b"\x89PNG\r\n\x1a\n")) or head[:4] + head[8:12] == b"RIFFWEBP":
        return "photo"
    return "document" if head.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"%PDF-") else None
