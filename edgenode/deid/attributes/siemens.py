"""Rebuilds a Siemens CSA image header with only the numbers that analysis needs.

Converters read a mosaic's slice count and order, and the diffusion, from nowhere else. The rest of the
header is free text and UIDs. Both the original and the copy are in the "SV10" layout.
"""

import re
import struct
from collections.abc import Callable, Iterator

KEY = (0x0029, "SIEMENS CSA HEADER", 0x10)
MAX_BYTES = 1 << 20

_KEPT = {
    "AcquisitionMatrixText": (b"SH", 22),
    "B_matrix": (b"FD", 4),
    "B_value": (b"IS", 6),
    "BandwidthPerPixelPhaseEncode": (b"FD", 4),
    "DiffusionGradientDirection": (b"FD", 4),
    "MosaicRefAcqTimes": (b"FD", 4),
    "NumberOfImagesInMosaic": (b"US", 10),
    "PhaseEncodingDirectionPositive": (b"IS", 6),
    "ProtocolSliceNumber": (b"IS", 6),
    "RealDwellTime": (b"IS", 6),
    "SliceMeasurementDuration": (b"DS", 3),
    "SliceNormalVector": (b"FD", 4),
}
"""Each field's VR, and Siemens's own number for that type."""
_NUMBER = re.compile(r"[-+]?\d{1,7}(\.\d{1,16})?([eE][-+]?\d{1,3})?|\d{1,4}p?\*\d{1,4}[sI]?", re.ASCII)
_HEAD, _FIELD, _ITEM = struct.Struct("<4s4sII"), struct.Struct("<64si4siii"), struct.Struct("<iiii")
_MARK = 77


def cleaned(data: bytes, identifies: Callable[[str], bool]) -> bytes:
    """Returns the new header, or nothing if the original cannot be read or has none of the fields."""
    try:
        fields = [
            _encoded(name, values)
            for name, values in _fields(data)
            if name in _KEPT and values and all(_NUMBER.fullmatch(v) and not identifies(v) for v in values)
        ]
    except struct.error:
        return b""
    return _HEAD.pack(b"SV10", b"\4\3\2\1", len(fields), _MARK) + b"".join(fields) if fields else b""


def _fields(data: bytes) -> Iterator[tuple[str, list[str]]]:
    magic, _, count, _ = _HEAD.unpack_from(data)
    position = _HEAD.size
    for _ in range(count if magic == b"SV10" else 0):
        name, _, _, _, items, _ = _FIELD.unpack_from(data, position)
        position += _FIELD.size
        values = []
        for _ in range(items):
            length = max(_ITEM.unpack_from(data, position)[1], 0)
            position += _ITEM.size
            values.append(_text(data[position : position + length]))
            position += length + -length % 4
        yield _text(name), list(filter(None, values))


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("latin-1").strip()


def _encoded(name: str, values: list[str]) -> bytes:
    """Pads the items to a multiple of six, as scanners do. Readers count on that, and crash without it."""
    texts = [f"{value}\0".encode() for value in values] + [b""] * (-len(values) % 6)
    parts = [_FIELD.pack(name.encode(), len(values), *_KEPT[name], len(texts), _MARK)]
    for text in texts:
        parts += [_ITEM.pack(len(text), len(text), _MARK, len(text)), text, bytes(-len(text) % 4)]
    return b"".join(parts)
