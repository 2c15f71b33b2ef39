"""Converts queries, answers and notifications between DICOM JSON and encoded data sets."""

import io
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from pydicom.charset import convert_encodings, encode_string, python_encoding
from pydicom.datadict import dictionary_VR, keyword_dict

from edgenode.dicom import charsets, syntaxes, values, writing
from edgenode.dicom.header import MAX_HEADER_BYTES, read_header
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json

CHARACTER_SET = "00080005"
_WHOLE_JSON_BYTES = 64 << 20
_ENCODINGS = {syntaxes.IMPLICIT: syntaxes.IMPLICIT_LITTLE, syntaxes.BIG_ENDIAN: syntaxes.EXPLICIT_BIG}
_NEED_ESCAPES = {"58", "87", "149", "159"}


class _CharacterSet(NamedTuple):
    """The values of Specific Character Set, and the codec; or "" for ISO 2022, which pydicom encodes."""

    terms: list[str]
    codec: str


def decode(data: bytes, syntax: str, charset: str = "", *, whole: bool = False) -> Json:
    limit = _WHOLE_JSON_BYTES if whole else MAX_HEADER_BYTES
    return read_header(io.BytesIO(data), syntax, default_charset=charset, limit=limit).json if data else {}


def encode(data_set: Json, syntax: str) -> bytes:
    return encoder(syntax, [text_of(data_set, CHARACTER_SET)], {})(data_set)


def encoder(syntax: str, wanted: Sequence[str], added: Json) -> Callable[[Json], bytes]:
    """Writes each data set with `added`, in the first wanted character set that fits, or else in UTF-8."""
    encoding = _ENCODINGS.get(syntax, syntaxes.EXPLICIT_LITTLE)
    choices = [found for name in wanted if (found := _character_set(name))] or [_CharacterSet([], "ascii")]
    declared = [(one, added | {CHARACTER_SET: {"vr": "CS", "Value": one.terms}}) for one in choices]
    universal = added | {CHARACTER_SET: {"vr": "CS", "Value": [charsets.UTF8]}}

    def write(data_set: Json) -> bytes:
        for (terms, codec), ours in declared:
            whole = data_set | ours
            if not terms:
                del whole[CHARACTER_SET]
            with suppress(UnicodeError):
                return writing.data_set(
                    whole if codec else _escaped(whole, terms), encoding, codec or "latin-1"
                )
        return writing.data_set(data_set | universal, encoding, "utf-8")

    return write


def _character_set(name: str) -> _CharacterSet | None:
    """How to write a character set, however its name is spelt. None for ASCII, or an unknown one."""
    first, *others = map(charsets.registered_number, name.split("\\"))
    if first in _NEED_ESCAPES:
        first, others = "", [first, *others]
    terms = [number and f"ISO 2022 IR {number}" for number in (first, *others)]
    if any(others) or first == "13":
        terms = terms if others else ["ISO_IR 13"]
        return _CharacterSet(terms, "") if all(term in python_encoding for term in terms) else None
    codec = charsets.declared_codec(name)
    if first and codec:
        return _CharacterSet([f"ISO_IR {first}"], python_encoding.get(f"ISO_IR {first}", codec))
    # A device that writes a set for which the standard has no term can read no other.
    return _CharacterSet([re.sub("[^A-Z0-9]", "_", name.strip().upper())[:16]], codec) if codec else None


def _escaped(data_set: Json, terms: list[str]) -> Json:
    """The data set with each text encoded by ISO 2022, and held as the Latin-1 of those bytes."""

    def encoded(text: str) -> str:
        # Each part of a name, and each value, begins in the first character set again.
        parts = re.split(r"([\\^=])", text)
        data = b"".join(part.encode() if part.isascii() else encode_string(part, codecs) for part in parts)
        if charsets.decode(data, charsets.declared_codec("\\".join(terms)) or "")[0] != text:
            raise UnicodeError
        return data.decode("latin-1")

    codecs, result = convert_encodings(list(terms)), dict(data_set)
    for key, attribute in data_set.items():
        if attribute["vr"] == "SQ":
            result[key] = {
                "vr": "SQ",
                "Value": [_escaped(item, terms) for item in attribute.get("Value", ())],
            }
        elif attribute["vr"] in values.TEXT_VRS:
            result[key] = {"vr": attribute["vr"], "Value": [encoded(text_of(data_set, key))]}
    return result


def build(**contents: str | int | list[Json]) -> Json:
    """Builds a data set from text, numbers and lists of items, by keyword."""
    data_set = {}
    for keyword, content in contents.items():
        vr = dictionary_VR(keyword)
        if isinstance(content, str):
            data_set[tag(keyword)] = values.attribute(vr, content.encode(), True, "utf-8", "")[0]
        else:
            data_set[tag(keyword)] = {"vr": vr, "Value": content if isinstance(content, list) else [content]}
    return data_set


def text(data_set: Json, keyword: str) -> str:
    return text_of(data_set, tag(keyword))


def items(data_set: Json, keyword: str) -> list[Json]:
    attribute = data_set.get(tag(keyword), {})
    return list(attribute.get("Value", ())) if attribute.get("vr") == "SQ" else []


def tag(keyword: str) -> str:
    return f"{keyword_dict[keyword]:08X}"
