"""A project's rules of release, and its cohort. Unlike its profile, these change without replacing copies."""

import re
from typing import Annotated

import msgspec

from edgenode.deid.attributes import dates
from edgenode.index.studies import Study
from edgenode.model.errors import BadCall

MAX_MARKERS = 500
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])|", re.ASCII)
Age = Annotated[int, msgspec.Meta(ge=0)] | None


class Cohort(msgspec.Struct, frozen=True):
    """The coordinator's choice among the studies that the project's filter allows. Empty means any.

    Dates are whole months. A narrower range would show a subject's true date, and so their date shift.
    """

    modalities: frozenset[str] = frozenset()
    body_parts: frozenset[str] = frozenset()
    sexes: frozenset[str] = frozenset()
    sites: frozenset[str] = frozenset()
    first_month: str = ""
    last_month: str = ""
    youngest: Age = None
    oldest: Age = None

    def __post_init__(self) -> None:
        if not (_MONTH.fullmatch(self.first_month) and _MONTH.fullmatch(self.last_month)):
            raise BadCall("Write a month as year and month, such as 2024-03.")
        if any(age is not None and age > dates.MAX_AGE_YEARS for age in (self.youngest, self.oldest)):
            raise BadCall("Ages go up to 90, which stands for 90 and over.")
        is_reversed = self.oldest is not None and (self.youngest or 0) > self.oldest
        if is_reversed or (self.last_month and self.first_month > self.last_month):
            raise BadCall("A range ends before it begins. Swap its two ends.")

    def includes(self, study: Study) -> bool:
        """A study that lacks a value does not meet a condition on it."""
        values = study.attributes
        day, age = dates.read(values.get("StudyDate", "")), _years(study)
        month = f"{day:%Y-%m}" if day else ""
        choices = (
            (self.modalities, study.modalities),
            (self.body_parts, [values.get("BodyPartExamined", "").upper()]),
            (self.sexes, [values.get("PatientSex", "").upper()]),
            (self.sites, [study.site]),
        )
        return (
            all(not wanted or not wanted.isdisjoint(found) for wanted, found in choices)
            and month >= self.first_month
            and (not self.last_month or "" < month <= self.last_month)
            and (self.youngest is None or (age is not None and age >= self.youngest))
            and (self.oldest is None or (age is not None and age <= self.oldest))
        )


class Policy(msgspec.Struct, frozen=True):
    """When and how a project's copies are released."""

    auto_mask: bool = False
    """Ultrasound, and radiographs that declare text, are masked and released with no person looking."""
    at_once: bool = False
    """Recent scans are not delayed, although their arrival tells a recipient the subject's date shift."""
    sign_off: bool = False
    """Copies wait until somebody has signed them off."""
    enrolled_only: bool = False
    """Only the subjects on the enrolment list take part."""
    markers: frozenset[str] = frozenset()
    """More text that may stay in an image."""
    cohort: Cohort = Cohort()

    def __post_init__(self) -> None:
        if len(self.markers) > MAX_MARKERS or any(len(marker) > 64 for marker in self.markers):
            raise BadCall(
                "A project may have {limit} markers, of up to 64 characters each.", limit=MAX_MARKERS
            )


def _years(study: Study) -> int | None:
    values = study.attributes
    age = dates.age_at(values.get("PatientBirthDate", ""), values.get("StudyDate", ""))
    age = age or dates.capped_age(values.get("PatientAge", ""))
    return int(age[:3]) // {"Y": 1, "M": 12, "W": 52, "D": 365}[age[3]] if age else None
