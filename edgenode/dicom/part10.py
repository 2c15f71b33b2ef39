"""The file format of PS3.10: a preamble and file meta in front of a data set."""

import struct
from functools import lru_cache
from typing import BinaryIO, NamedTuple

from edgenode import __version__
from edgenode.dicom import streams, syntaxes
from edgenode.dicom.scanner import Item, Scanner, is_deflated, looks_like_data_set, sniff
from edgenode.model.errors import BadDicom

IMPLEMENTATION_UID = "2.25.57998848727563422710090420845752395162"
IMPLEMENTATION_NAME = f"EDGENODE_{__version__}"[:16]

_PREAMBLE = 128
_SOP_CLASS, _SYNTAX = 0x00020002, 0x00020010
_MAX_META_ELEMENTS = 100
_MAX_UID_BYTES = 256


class Located(NamedTuple):
    """Where a data set starts, its declared or else detected syntax, and the file meta's SOP class."""

    offset: int
    syntax: str
    sop_class: str


def locate(stream: BinaryIO) -> Located:
    """Where the data set starts in a file, with or without preamble and file meta."""
    start = streams.read_up_to(stream, 0, _PREAMBLE + 12)
    marked = start[_PREAMBLE : _PREAMBLE + 4] == b"DICM"
    offset = _PREAMBLE + 4 if marked else 4 if start.startswith(b"DICM") else 0
    meta: dict[int, str] = {}
    if start[offset : offset + 2] in (b"\2\0", b"\0\2") and looks_like_data_set(start[offset : offset + 8]):
        length, meta = _read_meta(streams.tail(stream, offset))
        offset += length
    syntax = meta.get(_SYNTAX, "")
    first = streams.read_up_to(stream, offset, 1024)
    deflated = is_deflated(first, syntax)
    if not (marked or syntax or deflated or looks_like_data_set(first)):
        raise BadDicom("This is not a DICOM file: it starts with neither 'DICM' nor a data set.")
    if len(first) < 8:
        raise BadDicom("The file is truncated: it ends before its data set starts. Copy it again.")
    return Located(offset, syntax or syntaxes.native_syntax(sniff(first), deflated), meta.get(_SOP_CLASS, ""))


def _read_meta(stream: BinaryIO) -> tuple[int, dict[int, str]]:
    """Returns the length of the file meta, and its UIDs. Ignores the group length, which is often wrong."""
    scanner = Scanner(stream, syntaxes.EXPLICIT)
    elements = scanner.elements(Item(0, scanner.size, scanner.encoding))
    group = b"\2\0" if scanner.encoding.little else b"\0\2"
    end, meta = 0, {}
    for _ in range(_MAX_META_ELEMENTS):
        following = scanner.read(end, min(4, scanner.size - end))
        # Deflated data can start with the bytes of group 2, but not with those of one of its tags.
        if following[:2] != group or len(following) < 4 or min(following[2:]) > 1:
            break
        element = next(elements)
        if element.tag in (_SOP_CLASS, _SYNTAX) and element.length <= _MAX_UID_BYTES:
            meta[element.tag] = scanner.read(element.offset, element.length).decode("latin-1").strip(" \0")
        end = element.end
    return end, meta


@lru_cache(maxsize=1024)  # a reply's length is worked out before it is written
def file_meta(sop_class: str, sop_uid: str, syntax: str) -> bytes:
    """All that goes before the data set in a file: an empty preamble, `DICM` and the file meta."""
    body = struct.pack("<HH2sHL", 2, 1, b"OB", 0, 2) + b"\0\1"
    for number, vr, text in (
        (0x02, b"UI", sop_class),
        (0x03, b"UI", sop_uid),
        (0x10, b"UI", syntax),
        (0x12, b"UI", IMPLEMENTATION_UID),
        (0x13, b"SH", IMPLEMENTATION_NAME),
    ):
        value = text.encode("ascii", "replace")[:_MAX_UID_BYTES]
        value += (b"\0" if vr == b"UI" else b" ") * (len(value) % 2)
        body += struct.pack("<HH2sH", 2, number, vr, len(value)) + value
    return bytes(_PREAMBLE) + b"DICM" + struct.pack("<HH2sHL", 2, 0, b"UL", 4, len(body)) + body
