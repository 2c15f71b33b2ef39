"""The standard's basic rules for a stored object: required attributes, VRs and UIDs."""

import re
from collections.abc import Iterator

from pydicom.datadict import dictionary_VR, tag_for_keyword

from edgenode.dicom import values
from edgenode.dicom.scanner import PIXEL_DATA, UNDEFINED
from edgenode.model.message import Message, message
from edgenode.verify.compare.findings import Finding, at_element
from edgenode.verify.compare.tree import Field, Level

# Type 1 in the modules that every composite object has, and in the Image Pixel module (PS3.3).
_REQUIRED = ("SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID", "Modality")
_REQUIRED_WITH_PIXELS = (
    "SamplesPerPixel",
    "PhotometricInterpretation",
    "Rows",
    "Columns",
    "BitsAllocated",
    "BitsStored",
    "HighBit",
    "PixelRepresentation",
)
_DISTINCT_UIDS = (0x0020000D, 0x0020000E, 0x00080018)

_DATE = r"[0-9]{4}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])"
_TIME = r"([01][0-9]|2[0-3])([0-5][0-9](([0-5][0-9]|60)(\.[0-9]{1,6})?)?)?"
_LINE = r"[^\x00-\x1a\x1c-\x1f]*"
# PS3.5 table 6.2-1: the most characters in one value, and its form.
_FORMS = {
    "AE": (16, _LINE),
    "AS": (4, r"[0-9]{3}[DWMY]"),
    "CS": (16, r"[A-Z0-9 _]*"),
    "DA": (8, _DATE),
    "DS": (16, r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"),
    "DT": (26, rf"({_DATE}({_TIME})?|[0-9]{{4}}(0[1-9]|1[0-2])?)([+-][0-9]{{4}})?"),
    "IS": (12, r"[+-]?[0-9]+"),
    "LO": (64, _LINE),
    "LT": (10240, r"(?s).*"),
    "PN": (64 * 3 + 2, r"[^=]{0,64}(=[^=]{0,64}){0,2}"),
    "SH": (16, _LINE),
    "ST": (1024, r"(?s).*"),
    "TM": (14, _TIME),
    "UI": (64, r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+"),
}


def violations(top: Level) -> Iterator[Finding]:
    """Yields the basic rules that a data set breaks. No finding quotes a value."""
    for keyword in (*_REQUIRED, *(_REQUIRED_WITH_PIXELS if PIXEL_DATA in top else ())):
        tag = tag_for_keyword(keyword) or 0
        if tag not in top or top[tag].is_empty:
            yield at_element("invalid", (tag,), message=message("is required, but absent or empty"))
    seen = set()
    for field in (top[tag] for tag in _DISTINCT_UIDS if tag in top and not top[tag].is_empty):
        if field.text() in seen:
            yield at_element("invalid", field.path, message=message("repeats the UID of its study or series"))
        seen.add(field.text())
    yield from _bad_values(top)


def _bad_values(level: Level) -> Iterator[Finding]:
    for field in level.values():
        if problem := _problem(field):
            yield at_element("invalid", field.path, message=problem)
        if field.is_sequence:
            for item in field.items():
                yield from _bad_values(item)


def _problem(field: Field) -> Message | None:
    vr = field.vr
    if field.states_vr and (allowed := _dictionary_vr(field.element.tag)) and vr not in allowed.split():
        return message("has VR {vr}, where the standard has {allowed}", vr=vr, allowed=allowed)
    if field.element.length != UNDEFINED and field.length % max(2, values.WORD_BYTES.get(vr, 2)):
        return message("has a length that does not fit {vr}", vr=vr)
    if vr not in _FORMS:
        return None
    limit, form = _FORMS[vr]
    # Read as unlimited text, a number keeps its spelling.
    text = field.text("UT")
    parts = [text] if vr in ("LT", "ST") else text.split("\\")
    for value in filter(None, map(str.strip, parts)):
        if len(value) > limit:
            return message("is longer than the {limit} characters of {vr}", limit=limit, vr=vr)
        if not re.fullmatch(form, value):
            return message("is not a valid {vr} value", vr=vr)
    return None


def _dictionary_vr(tag: int) -> str:
    try:
        return dictionary_VR(tag)
    except KeyError:
        return ""
