"""Folds a study's documents into its present state, with the same result in whatever order they came."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from edgenode.model.attributes import text_of
from edgenode.model.canonical import MAX_SAFE_INTEGER
from edgenode.model.documents import Document
from edgenode.model.kinds import Correction, Mark, fields_of
from edgenode.model.retraction import Coverage, fold_retractions

PATIENT_TAGS = {
    "PatientName": "00100010",
    "PatientID": "00100020",
    "IssuerOfPatientID": "00100021",
    "PatientBirthDate": "00100030",
    "PatientSex": "00100040",
    "PatientAge": "00101010",
}
STUDY_TAGS = PATIENT_TAGS | {
    "StudyDate": "00080020",
    "StudyTime": "00080030",
    "AccessionNumber": "00080050",
    "Modality": "00080060",
    "Manufacturer": "00080070",
    "InstitutionName": "00080080",
    "ReferringPhysicianName": "00080090",
    "StationName": "00081010",
    "StudyDescription": "00081030",
    "InstitutionalDepartmentName": "00081040",
    "BodyPartExamined": "00180015",
    "StudyID": "00200010",
}
CORRECTABLE_PATIENT = ("PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex")
CORRECTABLE = (*CORRECTABLE_PATIENT, "ReferringPhysicianName", "AccessionNumber", "StudyDescription")
_MAX_VALUE_CHARS = 256

Attributes = dict[str, str]


@dataclass
class Edits:
    """The combined effect of a study's corrections, retractions and marks."""

    corrections: Attributes = field(default_factory=dict)
    clashes: set[str] = field(default_factory=set)
    """Keywords whose last correction was made without knowledge of a different one."""
    urgent: bool = False
    unchecked_resend: bool = False
    """The last correction was made by a resend, and no person has confirmed or undone it."""
    hidden: Coverage = field(default_factory=Coverage)
    erased: Coverage = field(default_factory=Coverage)


def study_attributes(header: Any) -> Attributes:
    """What one instance says about its study."""
    values = {keyword: text_of(header, tag).strip()[:_MAX_VALUE_CHARS] for keyword, tag in STUDY_TAGS.items()}
    date = "".join(filter(str.isdigit, values["StudyDate"]))
    if len(date) == 8 and values["StudyDate"][:4].isdigit():  # 1997.04.24 and 1997-04-24 compare as dates
        values["StudyDate"] = date
    return {keyword: value for keyword, value in values.items() if value}


def sequence_of(instance: Document) -> int:
    """An instance's place among those that its writer stored in the study. A later one has a higher number.

    Release 0.1.0 wrote none, so for its documents the writer's time is all there is.
    """
    sequence = instance.body.get("sequence")
    if type(sequence) is int and 0 <= sequence <= MAX_SAFE_INTEGER:
        return sequence
    with suppress(ValueError, OverflowError):
        return int(datetime.fromisoformat(instance.body.get("at", "")).timestamp())
    return 0


def fold_attributes(variants: Sequence[Mapping[str, str]]) -> Attributes:
    """Merges what instances say of their study, taking the first value of each attribute.

    One patient's details never fill in for another's.
    """
    folded: Attributes = {}
    patient = variants[0].get("PatientID") if variants else None
    for variant in variants:
        for keyword, value in variant.items():
            if keyword not in PATIENT_TAGS or variant.get("PatientID") == patient:
                folded.setdefault(keyword, value)
    return folded


def fold_edits(documents: Iterable[Document]) -> Edits:
    edits, retractions = Edits(), []
    last_correction: dict[str, tuple[Document, str | None]] = {}
    for document in sorted(documents, key=lambda document: (document.clock, document.origin, document.id)):
        if document.kind == "mark":
            edits.urgent = fields_of(document, Mark).urgent
        elif document.kind == "retraction":
            retractions.append(document)
        else:
            edits.unchecked_resend = document.body.get("resend") is True
            for keyword, value in fields_of(document, Correction).changes.items():
                edits.clashes.discard(keyword)
                if keyword in last_correction and _clash(*last_correction[keyword], document, value):
                    edits.clashes.add(keyword)
                last_correction[keyword] = document, value
    edits.corrections = {key: value for key, (_, value) in last_correction.items() if value is not None}
    edits.hidden, edits.erased = fold_retractions(retractions)
    return edits


def _clash(earlier: Document, earlier_value: str | None, later: Document, value: str | None) -> bool:
    seen = later.body.get("after")
    return earlier_value != value and not (isinstance(seen, list) and earlier.id in seen)
