"""The Basic Application Level Confidentiality Profile of DICOM PS3.15, and the action it gives a tag."""

import re
import tomllib
from collections.abc import Collection
from enum import Enum
from functools import cache, lru_cache
from typing import Literal, NamedTuple

from pydicom.datadict import tag_for_keyword

from edgenode.model.shipped import FILTERS
from edgenode.model.text import read_text

TABLES = FILTERS / "profiles" / "tables"

Option = Literal[
    "clean-structured-content",
    "clean-descriptors",
    "full-dates",
    "modified-dates",
    "patient-characteristics",
    "device-identity",
    "uids",
    "safe-private",
    "institution-identity",
]

# How an object records its method: the codes of PS3.16, CID 7050.
BASIC_CODE = ("113100", "Basic Application Confidentiality Profile")
CLEAN_PIXELS_CODE = ("113101", "Clean Pixel Data Option")
OPTION_CODES: dict[Option, tuple[str, str]] = {
    "clean-structured-content": ("113104", "Clean Structured Content Option"),
    "clean-descriptors": ("113105", "Clean Descriptors Option"),
    "full-dates": ("113106", "Retain Longitudinal Temporal Information Full Dates Option"),
    "modified-dates": ("113107", "Retain Longitudinal Temporal Information Modified Dates Option"),
    "patient-characteristics": ("113108", "Retain Patient Characteristics Option"),
    "device-identity": ("113109", "Retain Device Identity Option"),
    "uids": ("113110", "Retain UIDs Option"),
    "safe-private": ("113111", "Retain Safe Private Option"),
    "institution-identity": ("113112", "Retain Institution Identity Option"),
}


class Action(Enum):
    REMOVE = "X"
    EMPTY = "Z"
    DUMMY = "D"
    REMAP = "U"
    KEEP = "K"
    CLEAN = "C"


class Rule(NamedTuple):
    basic: str
    keep: frozenset[str]
    clean: frozenset[str]


@lru_cache(maxsize=1024)
def tag_of(name: str) -> int:
    """The tag of a keyword or of eight hexadecimal digits; ValueError for anything else."""
    tag = int(name, 16) if re.fullmatch(r"[0-9A-Fa-f]{8}", name) else name and tag_for_keyword(name)
    if not isinstance(tag, int):
        raise ValueError(f"{name!r} is neither a DICOM keyword nor a tag such as 0008103E")
    return tag


def tags(names: str) -> frozenset[int]:
    return frozenset(map(tag_of, names.split()))


@cache
def rules() -> dict[int, Rule]:
    return {
        tag: Rule(group["basic"], frozenset(group.get("keep", ())), frozenset(group.get("clean", ())))
        for group in tomllib.loads(read_text(TABLES / "attributes.toml"))["rule"]
        for tag in tags(group["attributes"])
    }


TOP = 0

# Where the table's action would make an object invalid (PS3.3), by enclosing sequence and attribute.
_IN_CONTEXT = {
    (tag_of(parent) if parent else TOP, tag): action
    for parent, action, names in (
        ("", Action.DUMMY, "PresentationCreationDate PresentationCreationTime"),
        ("", Action.EMPTY, "ResponsiblePerson ResponsibleOrganization OperatorsName"),
        ("", Action.REMOVE, "InstitutionName StationName InstitutionCodeSequence ReferencedStudySequence"),
        # No dummy annotation is worth having, and a drawn line can spell a name.
        ("", Action.REMOVE, "GraphicAnnotationSequence WaveformAnnotationSequence"),
        # Allowed only beside an approval number, which goes.
        ("", Action.REMOVE, "ClinicalTrialProtocolEthicsCommitteeName"),
        ("ReferencedRequestSequence", Action.EMPTY, "RequestedProcedureID"),
        ("RecordedSourceSequence", Action.EMPTY, "SourceManufacturer"),
        ("RTPrescriptionSequence", Action.EMPTY, "PriorTreatmentDoseDescription"),
        ("ReferencedPatientSetupPhotoSequence", Action.EMPTY, "PatientSetupPhotoDescription"),
        ("SourceSeriesInformationSequence", Action.DUMMY, "SeriesDescription"),
        ("RadiopharmaceuticalInformationSequence", Action.DUMMY, "RadiopharmaceuticalStartDateTime"),
        ("PlanningInputInformationSequence", Action.DUMMY, "ReferencedStudySequence"),
        ("RTPhysicianIntentInputInstanceSequence", Action.DUMMY, "ReferencedStudySequence"),
        ("RTAccessoryHolderSlotSequence", Action.DUMMY, "RTAccessoryHolderSlotID"),
    )
    for tag in tags(names)
}

# Whoever knows the true value of one of these would learn a patient's date shift from the shifted one.
_PUBLIC_DATES = tags(
    "ContextGroupVersion ContextGroupLocalVersion TemplateVersion TemplateLocalVersion "
    "EthicsCommitteeApprovalEffectivenessStartDate EthicsCommitteeApprovalEffectivenessEndDate"
)


def basic_action(tag: int, parent: int) -> Action:
    """Returns the Basic Profile's action for a tag inside `parent`, or a dummy if the table lacks it.

    Where the table offers several, the last is taken, since it is valid for every type of attribute.
    """
    rule = rules().get(tag)
    return _IN_CONTEXT.get((parent, tag)) or (Action(rule.basic[-1]) if rule else Action.DUMMY)


def option_action(tag: int, options: Collection[str]) -> Action | None:
    """What these options do to a listed attribute in place of its basic action, if anything."""
    rule = rules()[tag]
    kept = not rule.keep.isdisjoint(options)
    if "modified-dates" in options and "modified-dates" in rule.clean:
        # A calibration date is shared by many patients, so it would relate their shifts to each other.
        shared = tag in _PUBLIC_DATES or ("device-identity" in rule.keep and not kept)
        return None if shared else Action.CLEAN
    if kept:
        return Action.KEEP
    return None if rule.clean.isdisjoint(options) else Action.CLEAN
