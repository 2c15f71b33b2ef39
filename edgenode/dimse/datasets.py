"""Queries, answers and notifications: DICOM JSON on one side, a little-endian data set on the other."""

import io

from pydicom.charset import python_encoding
from pydicom.datadict import dictionary_VR, keyword_dict

from edgenode.dicom import syntaxes, values, writing
from edgenode.dicom.charsets import UTF8
from edgenode.dicom.header import read_header
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json

CHARACTER_SET = "00080005"
# Without ISO 2022's escapes, and without the Japanese set, whose codec holds more than the set does.
_WRITABLE = {
    term: codec
    for term, codec in python_encoding.items()
    if term.startswith(("ISO_IR", "GB")) and term not in ("ISO_IR 6", "ISO_IR 13")
}


def decode(data: bytes, syntax: str, charset: str = "") -> Json:
    return read_header(io.BytesIO(data), syntax, default_charset=charset).json if data else {}


def encode(data_set: Json, syntax: str) -> bytes:
    """Writes text in the data set's own character set if all of it fits, and otherwise in UTF-8."""
    encoding = syntaxes.IMPLICIT_LITTLE if syntax == syntaxes.IMPLICIT else syntaxes.EXPLICIT_LITTLE
    wanted = text_of(data_set, CHARACTER_SET)
    term = wanted if wanted in _WRITABLE else ""
    try:
        return writing.data_set(_declaring(data_set, term), encoding, _WRITABLE.get(term, "ascii"))
    except UnicodeEncodeError:
        return writing.data_set(_declaring(data_set, UTF8), encoding, "utf-8")


def _declaring(data_set: Json, term: str) -> Json:
    declared = data_set | {CHARACTER_SET: {"vr": "CS", "Value": [term]}}
    if not term:
        del declared[CHARACTER_SET]
    return declared


def build(**contents: str | int | list[Json]) -> Json:
    """A data set from text, numbers and lists of items, by keyword."""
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
