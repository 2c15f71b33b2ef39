"""Writes a radiologist's report as Basic Text SR (PS3.16, TID 2000), and reads any SR as an outline."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from edgenode.dicom.building import Code, coded, data_set, instance_in, tag_of
from edgenode.dicom.values import values_of
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json

SR_CLASSES = "1.2.840.10008.5.1.4.1.1.88."
BASIC_TEXT_SR = SR_CLASSES + "11"


# Each section's heading, and the concept of its text.
SECTIONS = {
    "critical": (
        Code("73568-8", "LN", "Communication of Critical Results"),
        Code("121106", "DCM", "Comment"),
    ),
    "history": (Code("11329-0", "LN", "History"), Code("11329-0", "LN", "History")),
    "findings": (Code("59776-5", "LN", "Findings"), Code("121071", "DCM", "Finding")),
    "impression": (Code("19005-8", "LN", "Impressions"), Code("121073", "DCM", "Impression")),
    "recommendation": (Code("18783-1", "LN", "Recommendations"), Code("121075", "DCM", "Recommendation")),
    "amendment": (Code("55107-7", "LN", "Addendum"), Code("121106", "DCM", "Comment")),
}
_TITLE = Code("18748-4", "LN", "Diagnostic Imaging Report")
LANGUAGE = Code("121049", "DCM", "Language of Content Item and Descendants")
_OBSERVER = Code("121008", "DCM", "Person Observer Name")

_UID = re.compile(r"(?=.{1,64}\Z)(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+")
_CONTROLS = re.compile(r"[\0-\x09\x0b-\x1f\x7f-\x9f]")


class Reference(NamedTuple):
    series_uid: str
    sop_class: str
    sop_uid: str


@dataclass(frozen=True)
class Signature:
    person: str
    organization: str
    at: datetime
    """With its time zone."""
    language: tuple[str, str]
    """An RFC 5646 tag, and the language's name."""
    registration: str = ""
    """The signer's number in a medical register, of at most 16 characters."""

    @property
    def dicom_name(self) -> str:
        """Without a caret, a name reads as one in the form that was retired."""
        return self.person if len(self.person) >= 64 else self.person + "^"


def observation_context(signature: Signature) -> list[Json]:
    """The content items that name a document's language and its author."""
    language = coded(Code(signature.language[0], "RFC5646", signature.language[1]))
    return [
        content_item("HAS CONCEPT MOD", "CODE", LANGUAGE, ConceptCodeSequence=language),
        content_item("HAS OBS CONTEXT", "PNAME", _OBSERVER, PersonName=signature.dicom_name),
    ]


def write_report(
    study_uid: str,
    study: Mapping[str, str],
    sections: Mapping[str, str],
    signature: Signature,
    evidence: Iterable[Reference],
    predecessor: Reference | None,
    marks: Iterable[Reference] = (),
) -> Json:
    """A complete, verified report in DICOM JSON, to be encoded as UTF-8. `study` is by keyword."""
    content = [
        *observation_context(signature),
        *(_section(*SECTIONS[name], sections[name]) for name in SECTIONS if _text(sections.get(name, ""))),
    ]
    registration = Code(signature.registration, "99EDGENODE", "Registration number")
    verifier = data_set(
        VerifyingObserverName=signature.dicom_name,
        VerifyingObserverIdentificationCodeSequence=coded(registration) if signature.registration else [],
        VerifyingOrganization=signature.organization,
        VerificationDateTime=f"{signature.at:%Y%m%d%H%M%S%z}",
    )
    return instance_in(study_uid, study, signature.at) | data_set(
        SOPClassUID=BASIC_TEXT_SR,
        Modality="SR",
        SeriesNumber=9000,
        SeriesDescription="Amended report" if predecessor else "Report",
        ReferencedPerformedProcedureStepSequence=[],
        PerformedProcedureCodeSequence=[],
        CompletionFlag="COMPLETE",
        VerificationFlag="VERIFIED",
        PreliminaryFlag="FINAL",
        VerifyingObserverSequence=[verifier],
        CurrentRequestedProcedureEvidenceSequence=by_series(
            study_uid, (item for item in evidence if all(map(_UID.fullmatch, item)))
        ),
        PertinentOtherEvidenceSequence=by_series(study_uid, marks),
        PredecessorDocumentsSequence=by_series(study_uid, [predecessor] if predecessor else []),
        ValueType="CONTAINER",
        ConceptNameCodeSequence=coded(_TITLE),
        ContinuityOfContent="SEPARATE",
        ContentTemplateSequence=[data_set(MappingResource="DCMR", TemplateIdentifier="2000")],
        ContentSequence=content,
    )


def content_item(relationship: str, value_type: str, name: Code, **values: Any) -> Json:
    return data_set(
        RelationshipType=relationship, ValueType=value_type, ConceptNameCodeSequence=coded(name), **values
    )


def _section(heading: Code, concept: Code, text: str) -> Json:
    body = content_item("CONTAINS", "TEXT", concept, TextValue=_text(text))
    return content_item(
        "CONTAINS", "CONTAINER", heading, ContinuityOfContent="SEPARATE", ContentSequence=[body]
    )


def _text(text: str) -> str:
    return "\r\n".join(_CONTROLS.sub(" ", line).rstrip() for line in text.splitlines()).strip()


def by_series(study_uid: str, references: Iterable[Reference]) -> list[Json] | None:
    grouped: dict[str, list[Json]] = {}
    for series_uid, sop_class, sop_uid in references:
        item = data_set(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=sop_uid)
        grouped.setdefault(series_uid, []).append(item)
    series = [data_set(SeriesInstanceUID=uid, ReferencedSOPSequence=items) for uid, items in grouped.items()]
    return [data_set(StudyInstanceUID=study_uid, ReferencedSeriesSequence=series)] if series else None


@dataclass(frozen=True)
class Outline:
    """One content item. `code` is the value of its concept name, and `label` the meaning."""

    value_type: str
    code: str
    label: str
    value: str
    children: list["Outline"]

    @property
    def is_section(self) -> bool:
        return any(self.code == heading.value for heading, _ in SECTIONS.values())


# Where each type of content item keeps its value. The parts are shown side by side.
_VALUES = {
    "TEXT": ["TextValue"],
    "CODE": ["ConceptCodeSequence.CodeMeaning"],
    "NUM": ["MeasuredValueSequence.NumericValue", "NumericValueQualifierCodeSequence.CodeMeaning"],
    "PNAME": ["PersonName"],
    "DATE": ["Date"],
    "TIME": ["Time"],
    "DATETIME": ["DateTime"],
    "UIDREF": ["UID"],
    **dict.fromkeys(("IMAGE", "COMPOSITE", "WAVEFORM"), ("ReferencedSOPSequence.ReferencedSOPInstanceUID",)),
    **dict.fromkeys(("SCOORD", "SCOORD3D"), ("GraphicType", "GraphicData")),
    "TCOORD": ["TemporalRangeType"],
}


def outline(item: Json) -> Outline:
    """The content tree of a header or of a content item, however malformed."""
    value_type = value_at(item, "ValueType")
    unit = value_at(item, "MeasuredValueSequence.MeasurementUnitsCodeSequence.CodeValue")
    parts = [*(value_at(item, path) for path in _VALUES.get(value_type, ())), "" if unit == "1" else unit]
    children = [outline(child) for child in items_at(item, "ContentSequence") if tag_of("ValueType") in child]
    code, label = (value_at(item, f"ConceptNameCodeSequence.{key}") for key in ("CodeValue", "CodeMeaning"))
    return Outline(value_type, code, label, " ".join(filter(None, parts)), children)


def sections_of(header: Json) -> dict[str, str]:
    """The text under each heading of `SECTIONS` that a report has."""
    texts = {
        part.code: "\n".join(child.value for child in part.children if child.value_type == "TEXT")
        for part in outline(header).children
    }
    return {name: texts[heading.value] for name, (heading, _) in SECTIONS.items() if heading.value in texts}


def is_critical(header: Json) -> bool:
    """Whether a report has the section for critical results, and was written by edgenode.

    Other programs may always write that section, to say that there were none.
    """
    codes = (
        value_at(item, "ConceptNameCodeSequence.CodeValue") for item in items_at(header, "ContentSequence")
    )
    return value_at(header, "Manufacturer") == "edgenode" and SECTIONS["critical"][0].value in codes


def referenced_uids(header: Json, sequence: str) -> list[str]:
    """The SOP Instance UIDs in a sequence of references by study and series."""
    items = items_at(header, f"{sequence}.ReferencedSeriesSequence.ReferencedSOPSequence")
    return [value_at(item, "ReferencedSOPInstanceUID") for item in items]


def items_at(item: Json, path: str) -> list[Json]:
    """Every item at the end of a dotted path of sequence keywords."""
    items = [item]
    for keyword in filter(None, path.split(".")):
        items = [
            child
            for parent in items
            for child in values_of(parent, tag_of(keyword))
            if isinstance(child, dict)
        ]
    return items


def value_at(item: Json, path: str) -> str:
    sequences, _, keyword = path.rpartition(".")
    return next((text_of(found, tag_of(keyword)) for found in items_at(item, sequences)), "")
