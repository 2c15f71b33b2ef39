"""One element's bytes as a DICOM JSON attribute (PS3.18 annex F), in canonical form."""

import base64
import math
import re
import struct
from functools import lru_cache
from typing import Any

from edgenode.dicom import charsets
from edgenode.model import canonical
from edgenode.model.attributes import NAME_GROUPS
from edgenode.model.canonical import Json

BINARY_VRS = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "UN"})
TEXT_VRS = frozenset({"LO", "LT", "PN", "SH", "ST", "UC", "UT"})
"""The VRs that Specific Character Set applies to."""
NUMBER_FORMATS = {"US": "H", "SS": "h", "UL": "L", "SL": "l", "UV": "Q", "SV": "q", "FL": "f", "FD": "d"}
WORD_BYTES = {"AT": 2, "OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8} | {
    vr: struct.calcsize("<" + code) for vr, code in NUMBER_FORMATS.items()
}

_SINGLE_VALUED = frozenset({"LT", "ST", "UR", "UT"})
_NUMBER_TEXT = {
    "DS": re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"),
    "IS": re.compile(r"[+-]?[0-9]{1,15}"),
}


@lru_cache(maxsize=8192)
def implied_vr(tag: int, creator: str, signed: bool) -> str:
    """The VR of an element that does not state one; UN if no dictionary knows it."""
    # The index imports this module, and `status` cannot wait for pydicom to load.
    from pydicom.datadict import dictionary_VR, private_dictionary_VR

    if not tag & 0xFFFF:
        return "UL"
    if is_creator(tag):
        return "LO"
    try:
        vr = private_dictionary_VR(tag, creator) if tag & 0x10000 else dictionary_VR(tag)
    except KeyError:
        return "UN"
    if vr == "US or SS":
        return "SS" if signed else "US"
    if "OW" in vr:
        return "OW"
    return vr if len(vr) == 2 else "UN"


def is_creator(tag: int) -> bool:
    return bool(tag & 0x10000) and 0x10 <= tag & 0xFFFF <= 0xFF


def swapped(data: bytes, width: int) -> bytes:
    """`data` in the other byte order, for words of `width` bytes."""
    whole = len(data) - len(data) % width
    result = bytearray(data)
    for index in range(width):
        result[index:whole:width] = data[width - 1 - index : whole : width]
    return bytes(result)


def attribute(vr: str, data: bytes, little: bool, codec: str, default_codec: str) -> tuple[Json, str]:
    """Converts an element's bytes. Also returns what is wrong with them, without quoting the value."""
    if not data:
        return {"vr": vr}, ""
    if not little and vr in WORD_BYTES:
        data = swapped(data, WORD_BYTES[vr])
    if vr in BINARY_VRS:
        return {"vr": vr, "InlineBinary": base64.b64encode(data).decode()}, ""
    if vr in WORD_BYTES:
        return _numbers(vr, data)
    text, guessed = charsets.decode(data, codec, default_codec)
    problem = f"does not fit the declared character set, and was read as {guessed}" if guessed else ""
    text = canonical.text(text).rstrip(" \0")
    if not text:
        return {"vr": vr}, ""
    if vr in _SINGLE_VALUED:
        return {"vr": vr, "Value": [text]}, problem
    values: list[Any] = [part.strip(" \0") or None for part in text.split("\\")]
    if vr == "PN":
        values = [value and _name(value) for value in values]
    elif vr in _NUMBER_TEXT:
        values = [value and _number(vr, value) for value in values]
        if any(isinstance(value, str) for value in values):
            problem = f"is not a valid {vr} number, and was kept as text"
    return {"vr": vr, "Value": values}, problem


def _numbers(vr: str, data: bytes) -> tuple[Json, str]:
    if len(data) % (4 if vr == "AT" else WORD_BYTES[vr]):
        return attribute("UN", data, True, "", "")[0], f"has a length that does not fit {vr}"
    if vr == "AT":
        return {"vr": vr, "Value": [f"{a:04X}{b:04X}" for a, b in struct.iter_unpack("<HH", data)]}, ""
    numbers = struct.unpack(f"<{len(data) // WORD_BYTES[vr]}{NUMBER_FORMATS[vr]}", data)
    return {"vr": vr, "Value": [canonical.number(number) for number in numbers]}, ""


def _number(vr: str, text: str) -> int | float | str:
    if not _NUMBER_TEXT[vr].fullmatch(text):
        return text
    number = canonical.number(float(text))
    return text if isinstance(number, str) else number


def _name(text: str) -> Json | None:
    groups = zip(NAME_GROUPS, text.split("=", 2), strict=False)
    return {key: group for key, group in groups if group} or None


def values_of(header: Json, tag: str) -> list[Any]:
    values: list[Any] = header.get(tag, {}).get("Value", [])
    return values


def first_text(header: Json, tag: str) -> str:
    """The first value as text, or ""."""
    values = values_of(header, tag)
    return "" if not values or values[0] is None else str(values[0])


def number_of(header: Json, tag: str) -> float | None:
    """The first value as a finite number, forgiving a decimal comma."""
    try:
        number = float(first_text(header, tag).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None
