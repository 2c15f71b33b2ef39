"""Reads the score in what screening software sends back.

The result is part of the instance's own document, so no node ever takes that instance for a report or for a
new image.
"""

import base64
import re
from collections.abc import Iterator
from contextlib import suppress

from edgenode.archive.archive import Archive
from edgenode.dicom import structured_report as sr
from edgenode.index.search.keys import parse_path
from edgenode.index.search.matching import attributes_at
from edgenode.model import typed
from edgenode.model.attributes import SOP_CLASS_UID, text_of, value_text
from edgenode.model.canonical import Json
from edgenode.model.documents import Document
from edgenode.model.errors import BadCall
from edgenode.model.retraction import REPORT_CLASSES
from edgenode.settings.screening import ScreeningSettings

_SECONDARY_CAPTURE = re.compile(r"1\.2\.840\.10008\.5\.1\.4\.1\.1\.7(\.[0-9])?")
_IMAGE_TYPE = "00080008"
_NUMBER = r"(?<![\w.,])[-+]?(?:[0-9]+(?:[.,][0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w])"


def result_in(header: Json, settings: ScreeningSettings) -> Json | None:
    """The `screening` field for an instance from the software, or None for an X-ray that it only
    passes on.
    """
    sop_class = text_of(header, SOP_CLASS_UID)
    is_derived = text_of(header, _IMAGE_TYPE).upper().split("\\")[:2] == ["DERIVED", "SECONDARY"]
    if not (sop_class.startswith(REPORT_CLASSES) or _SECONDARY_CAPTURE.fullmatch(sop_class) or is_derived):
        return None
    scores = {
        score for text in _texts(header, settings.attribute) for score in _numbers(text, settings.label)
    }
    result: Json = {"name": settings.name or settings.aet}
    if len(scores) == 1:  # Of several numbers, none is guessed at.
        score = scores.pop()
        result |= {"score": f"{score:g}", "is_high": score > settings.urgent_above}
    return result


def marks(archive: Archive, document: Document) -> list[Document]:
    """The urgent mark that a new instance calls for. A study that has a report gets none."""
    if not document.body.get("screening", {}).get("is_high"):
        return []
    archive.try_catch_up_index()
    study = archive.study(document.study)
    if study and (study.urgent or archive.index.reports.times(study)):
        return []
    return [archive.compose("mark", document.study, {"urgent": True, "by": "screening", "screening": True})]


def _texts(header: Json, attribute: str) -> Iterator[str]:
    if not attribute:
        yield from _content(sr.outline(header))
        return
    with suppress(BadCall):  # The case then says that no score could be read.
        for found in attributes_at(header, parse_path(attribute), True):
            yield " ".join(map(value_text, found.get("Value", ())))
            if isinstance(inline := found.get("InlineBinary"), str):  # A private value sent with no VR.
                yield base64.b64decode(inline).decode("latin-1").strip("\0 ")


def _content(item: sr.Outline) -> Iterator[str]:
    if item.value_type in ("NUM", "TEXT"):
        yield f"{item.label}: {item.value.partition(' ')[0] if item.value_type == 'NUM' else item.value}"
    for child in item.children:
        yield from _content(child)


def _numbers(text: str, label: str) -> list[float]:
    before = rf"(?<!\w){re.escape(label.strip())}[\s:=]*" if label.strip() else ""
    found = (typed.number(one) for one in re.findall(f"{before}({_NUMBER})", text, re.IGNORECASE))
    return [one for one in found if one is not None]
