"""Takes comments and application data out of compressed frames, without touching what they encode.

Each function raises ValueError for a stream that it cannot follow to its end.
"""

import re

_EOI, _SOS, _COM = 0xD9, 0xDA, 0xFE
# Frame headers, tables and restart intervals of JPEG and JPEG-LS.
_JPEG_CODING = frozenset({*range(0xC0, 0xC8), *range(0xC9, 0xD0), 0xDB, 0xDC, 0xDD, 0xF7, 0xF8})
# In coded data FF is followed by 00 or a restart marker; in JPEG-LS, by any byte below 80.
_END_OF_SCAN = re.compile(rb"\xff[\x80-\xcf\xd8-\xfe]")
_JFIF = b"\xff\xe0\x00\x10JFIF\0\x01\x01\0\0\x01\0\x01\0\0"

_SOT, _SOD, _EOC, _J2K_COM = 0x90, 0x93, 0xD9, 0x64
_J2K_CODING = frozenset({0x50, 0x51, 0x52, 0x53, 0x55, 0x57, 0x58, 0x59, *range(0x5C, 0x62), 0x63})

_ICC_NUMBERS = {b"XYZ ", b"curv", b"para", b"mft1", b"mft2", b"mAB ", b"mBA ", b"sf32", b"chrm", b"sig "}
_ICC_TEXTS = {b"desc", b"text", b"mluc"}


def clean_frame(frame: bytes) -> bytes:
    """Returns a JPEG, JPEG-LS or JPEG 2000 frame without its comments and application data."""
    try:
        if frame.startswith(b"\xff\xd8"):
            return _clean_jpeg(frame)
        if frame.startswith(b"\xff\x4f\xff\x51"):
            return _clean_jpeg_2000(frame)
    except IndexError:
        raise ValueError("the frame breaks off") from None
    raise ValueError("neither JPEG, JPEG-LS nor a bare JPEG 2000 code stream")


def _segment_end(frame: bytes, position: int) -> int:
    length = frame[position + 2] << 8 | frame[position + 3]
    if frame[position] != 0xFF or length < 2:
        raise ValueError("not a segment")
    return position + 2 + length


def _clean_jpeg(frame: bytes) -> bytes:
    parts, position = [frame[:2]], 2
    while True:
        while frame[position : position + 2] == b"\xff\xff":
            position += 1
        marker = frame[position + 1]
        if marker == _EOI:
            return b"".join([*parts, b"\xff\xd9"])
        end = _segment_end(frame, position)
        if marker == _SOS:
            after = _END_OF_SCAN.search(frame, end)
            if not after:
                raise ValueError("the scan has no end")
            end = after.start()
        if marker == _SOS or marker in _JPEG_CODING:
            parts.append(frame[position:end])
        elif 0xE0 <= marker <= 0xEF:
            parts.append(_colour_hint(marker, frame[position + 4 : end]))
        elif marker != _COM:
            raise ValueError("an unknown segment")
        position = end


def _colour_hint(marker: int, body: bytes) -> bytes:
    """Rewrites the application segments by which decoders choose a colour transform; drops others."""
    if marker == 0xE0 and body.startswith(b"JFIF\0"):
        return _JFIF
    if marker == 0xEE and body.startswith(b"Adobe") and len(body) >= 12:
        return b"\xff\xee\x00\x0eAdobe\0\x64\0\0\0\0" + body[11:12]
    if marker == 0xE8 and body.startswith(b"mrfx") and len(body) == 5:
        return b"\xff\xe8\x00\x07" + body
    return b""


def _clean_jpeg_2000(frame: bytes) -> bytes:
    """Blanks the comments. They cannot be removed, since other segments count the bytes of each tile."""
    copy, position, tile_end = bytearray(frame), 2, 0
    while (marker := frame[position + 1]) != _EOC:
        if marker == _SOD:
            if tile_end <= position:
                raise ValueError("a tile has no length")
            position = tile_end
            continue
        end = _segment_end(frame, position)
        if marker == _SOT:
            length = int.from_bytes(frame[position + 6 : position + 10])
            tile_end = position + length if length else frame.find(b"\xff\xd9", end)
        elif marker == _J2K_COM and position + 6 <= end <= len(frame):
            copy[position + 4 : end] = b"\0\x01".ljust(end - position - 4)
        elif marker not in _J2K_CODING:
            raise ValueError("an unknown segment")
        position = end
    return bytes(copy[: position + 2])


def clean_icc_profile(profile: bytes) -> bytes:
    """The colour tables of a profile, with its texts, date, device and checksum zeroed."""
    copy = bytearray(len(profile))
    count = min(int.from_bytes(profile[128:132]), 100)
    table_end = 132 + 12 * count
    if profile[36:40] != b"acsp" or len(profile) < table_end:
        return bytes(2)
    for start, end in ((0, 4), (8, 24), (36, 40), (64, 80), (128, table_end)):
        copy[start:end] = profile[start:end]
    for entry in range(132, table_end, 12):
        start, size = (int.from_bytes(profile[at : at + 4]) for at in (entry + 4, entry + 8))
        kind = profile[start : start + 4]
        if kind in _ICC_NUMBERS or kind in _ICC_TEXTS:
            end = start + (size if kind in _ICC_NUMBERS else 4)
            copy[start:end] = profile[start:end]
    return bytes(copy)
