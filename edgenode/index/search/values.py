"""What a stored value means: the forms that are indexed and compared, and the form that people read."""

import base64
import re
import struct
from collections.abc import Iterator
from typing import Any

from edgenode.dicom.values import BINARY_VRS, NUMBER_FORMATS
from edgenode.index.search.keys import NO_NAMES, PrivateNames, key_of, names_in
from edgenode.model.attributes import value_text
from edgenode.model.canonical import Json
from edgenode.model.names import fold
from edgenode.model.typed import number

Term = str | int | float

NUMBER_VRS = frozenset({"DS", "IS", *NUMBER_FORMATS})
WORD_VRS = frozenset({"AE", "AS", "CS", "LO", "LT", "PN", "SH", "ST", "UC", "UN", "UR", "UT"})

# Scripts that put no spaces between words are indexed by the character.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_LETTER = rf"[^\W_{_UNSPACED}]|[\u0900-\u0963\u0966-\u0dff]"
_WORD = re.compile(rf"[{_UNSPACED}]|(?:{_LETTER})+")
_ASCII_WORD = re.compile("[a-z0-9]+")
WORD_PATTERN = re.compile(rf"[{_UNSPACED}]|(?:{_LETTER}|[*?])+")
_NOT_TEXT = re.compile(rb"[\0-\x08\x0e-\x1f]")


def values(attribute: Json, vr_if_unknown: str = "UN") -> tuple[str, list[Any]]:
    """The VR and the values that are not empty. Bytes of unknown VR are read as the given one, or as text."""
    vr = attribute["vr"]
    if "Value" in attribute:
        return vr, [value for value in attribute["Value"] if value is not None and value != ""]
    if vr not in ("UN", "OB") or "InlineBinary" not in attribute:
        return vr, []
    try:
        data = base64.b64decode(attribute["InlineBinary"])
    except ValueError:
        return vr, []
    if code := NUMBER_FORMATS.get(vr_if_unknown):
        fits = len(data) % struct.calcsize("<" + code) == 0
        return vr_if_unknown, [number for (number,) in struct.iter_unpack("<" + code, data)] if fits else []
    data = data.rstrip(b" \0")
    if _NOT_TEXT.search(data):
        return vr, []
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    known = vr_if_unknown not in BINARY_VRS and vr_if_unknown != "SQ"
    return vr_if_unknown if known else "UN", [part.strip() for part in text.split("\\") if part.strip()]


def name_groups(value: Any) -> list[str]:
    """Each script's spelling of a name, without case, accents or empty components at its end."""
    return [
        re.sub(r" *\^ *", "^", " ".join(group.split())).rstrip("^")
        for group in fold(value_text(value)).split("=")
    ]


def words(value: Any) -> list[str]:
    folded = fold(value_text(value))
    return (_ASCII_WORD if folded.isascii() else _WORD).findall(folded)


def attributes_within(item: Json) -> Iterator[tuple[str, Json]]:
    """Every attribute of a data set, at every depth."""
    for tag, attribute in item.items():
        yield tag, attribute
        if attribute["vr"] == "SQ":
            for inner in attribute.get("Value", ()):
                yield from attributes_within(inner)


def plain(item: Json, private: PrivateNames = NO_NAMES) -> dict[str, Any]:
    """A data set keyed by keyword, with plain values."""
    named = names_in(item, private) if private else {}
    keys = ((named.get(tag) or key_of(tag), attribute) for tag, attribute in item.items())
    return {key.name: plain_value(attribute, key.vr, private) for key, attribute in keys}


def plain_value(attribute: Json, vr_if_unknown: str = "UN", private: PrivateNames = NO_NAMES) -> Any:
    """None, one number or text, or a list of several. A sequence is a list of data sets."""
    vr, found = attribute["vr"], attribute.get("Value")
    if vr == "SQ":
        return [plain(item, private) for item in found or ()]
    if found is None:
        vr, found = values(attribute, vr_if_unknown)
        if vr in NUMBER_VRS:
            found = [value if (parsed := number(value)) is None else parsed for value in found]
    elif vr == "PN":
        found = [value and value_text(value) for value in found]
    return found[0] if len(found) == 1 else found or None
