"""Converts queries, answers and notifications between DICOM JSON and encoded data sets."""

import io
from collections.abc import Callable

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
    return encoder(syntax, text_of(data_set, CHARACTER_SET), {})(data_set)


def encoder(syntax: str, charset: str, added: Json) -> Callable[[Json], bytes]:
    """Writes each data set with `added`: in this character set if all its text fits, or else in UTF-8."""
    encoding = syntaxes.IMPLICIT_LITTLE if syntax == syntaxes.IMPLICIT else syntaxes.EXPLICIT_LITTLE
    codec = _WRITABLE.get(charset, "ascii")
    declared = added | {CHARACTER_SET: {"vr": "CS", "Value": [charset]}}
    universal = added | {CHARACTER_SET: {"vr": "CS", "Value": [UTF8]}}

    def write(data_set: Json) -> bytes:
        whole = data_set | declared
        if codec == "ascii":
            del whole[CHARACTER_SET]
        try:
            return writing.data_set(whole, encoding, codec)
        except UnicodeEncodeError:
            return writing.data_set(data_set | universal, encoding, "utf-8")

    return write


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
