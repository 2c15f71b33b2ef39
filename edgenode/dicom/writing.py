"""Encodes elements, and DICOM JSON attributes, as the bytes of a data set."""

import base64
import struct
from functools import lru_cache
from typing import Any

from edgenode.dicom import values
from edgenode.dicom.scanner import ITEM, ITEM_END, LONG_VRS, SEQUENCE_END, UNDEFINED
from edgenode.dicom.syntaxes import Encoding
from edgenode.model.attributes import value_text
from edgenode.model.canonical import Json

_MAX_SHORT_LENGTH = 0xFFFE
_MAX_DS_CHARS = 16
_NOT_TEXT_VRS = frozenset({"SQ", *values.BINARY_VRS, *values.WORD_BYTES})


def head(tag: int, vr: str, length: int, encoding: Encoding) -> bytes:
    """Encodes the tag, VR and length that precede a value. Items and delimiters have "" for `vr`."""
    order, group, number = "<" if encoding.little else ">", tag >> 16, tag & 0xFFFF
    if encoding.implicit or not vr:
        return struct.pack(order + "HHL", group, number, length)
    if vr not in LONG_VRS and length <= _MAX_SHORT_LENGTH:
        return struct.pack(order + "HH2sH", group, number, vr.encode(), length)
    return struct.pack(order + "HH2sHL", group, number, vr.encode() if vr in LONG_VRS else b"UN", 0, length)


def padding(vr: str, length: int) -> bytes:
    """Returns the byte, if any, that makes a value of this length even."""
    return (b"\0" if vr == "UI" or vr in values.BINARY_VRS else b" ") * (length % 2)


def element(tag: int, vr: str, value: bytes, encoding: Encoding) -> bytes:
    value += padding(vr, len(value))
    return head(tag, vr, len(value), encoding) + value


def data_set(attributes: Json, encoding: Encoding, codec: str = "utf-8") -> bytes:
    """Encodes attributes with inline values. The caller sets Specific Character Set to match `codec`."""
    pieces: list[bytes] = []
    for key in sorted(attributes):
        content = attributes[key]
        items = content.get("Value", ("",))
        # A query's thousand answers are nearly all single values of text.
        if len(items) == 1 and content["vr"] not in _NOT_TEXT_VRS:
            value = (items[0] if type(items[0]) is str else _written(items[0])).encode(codec)
            before, after = _framing(key, content["vr"], len(value), encoding)
            pieces += before, value, after
        else:
            pieces.append(attribute(int(key, 16), content, encoding, codec))
    return b"".join(pieces)


@lru_cache(maxsize=1024)
def _framing(key: str, vr: str, length: int, encoding: Encoding) -> tuple[bytes, bytes]:
    return head(int(key, 16), vr, length + length % 2, encoding), padding(vr, length)


def attribute(tag: int, content: Json, encoding: Encoding, codec: str) -> bytes:
    vr, items = content["vr"], content.get("Value", [])
    if vr == "SQ":
        start, end = head(ITEM, "", UNDEFINED, encoding), head(ITEM_END, "", 0, encoding)
        body = b"".join(start + data_set(item, encoding, codec) + end for item in items)
        return head(tag, vr, UNDEFINED, encoding) + body + head(SEQUENCE_END, "", 0, encoding)
    if vr in values.BINARY_VRS:
        value = base64.b64decode(content.get("InlineBinary", ""))
    elif vr == "AT":
        value = b"".join(struct.pack("<HH", int(item[:4], 16), int(item[4:], 16)) for item in items)
    elif vr in values.NUMBER_FORMATS:
        numbers = map(float if vr in ("FL", "FD") else int, items)
        value = struct.pack(f"<{len(items)}{values.NUMBER_FORMATS[vr]}", *numbers)
    else:
        value = "\\".join(map(_written, items)).encode(codec)
    if not encoding.little and vr in values.WORD_BYTES:
        value = values.swapped(value, values.WORD_BYTES[vr])
    return element(tag, vr, value, encoding)


def _written(value: Any) -> str:
    if isinstance(value, float):
        spellings = (repr(value), *(f"{value:.{digits}g}" for digits in range(15, 0, -1)))
        return next(text for text in spellings if len(text) <= _MAX_DS_CHARS)
    return value_text(value)
