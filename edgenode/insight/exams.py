"""Chooses the studies that a report covers, and names their patient, device and protocol."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime

from edgenode.archive.archive import Archive
from edgenode.archive.find import Query, scan
from edgenode.index.search import values
from edgenode.index.search.keys import NO_NAMES, PrivateNames, public_tags
from edgenode.model import typed
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json
from edgenode.model.documents import site_of
from edgenode.model.errors import BadCall

DEVICE_FIELDS = ("Manufacturer", "ManufacturerModelName", "StationName")
PROTOCOL_FIELDS = ("ProtocolName", "StudyDescription", "BodyPartExamined")
ADULT, UNKNOWN_AGE = "adult", "unknown"
CHILD_GROUPS = {"child 0": 1, "child 1-4": 5, "child 5-9": 10, "child 10-14": 15, "child 15-17": 18}
"""The children's age groups, each with the age in years at which it ends."""

_FIELDS = (
    "PatientID",
    "IssuerOfPatientID",
    "PatientName",
    "PatientBirthDate",
    "PatientAge",
    "AccessionNumber",
    "StudyDate",
    "StudyTime",
    "TimezoneOffsetFromUTC",
    "StudyDescription",
    "ReferringPhysicianName",
)
# What de-identification, and clerks who do not know, put in place of a value.
_DUMMY_TEXTS = ("REMOVED", "*")
_MAX_MEASURE = 1e12
_STUDIES_AT_ONCE = 200


@dataclass(frozen=True)
class Selection:
    """Which studies a report covers."""

    search: str = ""
    first: date | None = None
    last: date | None = None
    limit: int | None = None
    """Only so many of the newest studies."""
    private: PrivateNames = field(default_factory=lambda: NO_NAMES)

    def has_day(self, day: date | None) -> bool:
        if not (self.first or self.last):
            return True
        return day is not None and (self.first or day) <= day <= (self.last or day)


@dataclass(frozen=True, slots=True)
class Exam:
    """A study as the reports see it: with corrections applied, and counted once even if several sites have
    it.
    """

    uid: str
    keys: tuple[str, ...]
    site: str
    day: date | None
    time: str
    zone: str
    patient: tuple[str, ...]
    patient_id: str
    patient_name: str
    born: date | None
    age_group: str
    accession: str
    description: str
    physician: str

    @property
    def when(self) -> str:
        return self.day.isoformat() if self.day else ""

    def row(self) -> dict[str, object]:
        """The cells that tell which study a row is about."""
        names = ("site", "patient_id", "patient_name", "age_group", "accession", "description")
        return {name: getattr(self, name) for name in names} | {
            "date": self.when,
            "study_uid": self.uid,
            "study_keys": self.keys,
        }


def select(archive: Archive, selection: Selection) -> list[Exam]:
    """Returns the selected studies, newest first. One matching instance selects its whole study."""
    first, last = (
        day.isoformat().replace("-", "") if day else "" for day in (selection.first, selection.last)
    )
    if first and last and first > last:
        raise BadCall("The period ends before it begins. Swap the two dates.")
    match = {"StudyDate": f"{first}-{last}"} if first or last else {}
    query = Query(
        "study", match, _FIELDS, limit=selection.limit, search=selection.search, private=selection.private
    )
    return [_exam(hit.attributes, hit.study, hit.studies) for hit in scan(archive, query)]


def in_batches(exams: Sequence[Exam]) -> Iterator[dict[str, Exam]]:
    """Yields a few studies at a time, by key, so that memory and open read transactions stay small."""
    for start in range(0, len(exams), _STUDIES_AT_ONCE):
        yield {key: exam for exam in exams[start : start + _STUDIES_AT_ONCE] for key in exam.keys}


def _exam(header: Json, key: str, keys: tuple[str, ...]) -> Exam:
    day, patient_id = typed.real_day(text(header, "StudyDate")), text(header, "PatientID")
    born = typed.real_day(text(header, "PatientBirthDate"))
    return Exam(
        uid=text(header, "StudyInstanceUID"),
        keys=keys,
        site=site_of(key),
        day=day,
        time=typed.moment("TM", text(header, "StudyTime"))[:6],
        zone=text(header, "TimezoneOffsetFromUTC"),
        patient=(patient_id, text(header, "IssuerOfPatientID") or site_of(key)) if patient_id else (key,),
        patient_id=patient_id,
        patient_name=text(header, "PatientName"),
        born=born,
        age_group=_age_group(text(header, "PatientAge"), born, day),
        accession=label(header, "AccessionNumber"),
        description=label(header, "StudyDescription"),
        physician=label(header, "ReferringPhysicianName"),
    )


def _age_group(age: str, born: date | None, day: date | None) -> str:
    """Returns the age group. A birth date wins over Patient's Age, since that is what a clerk corrects."""
    years = typed.number(age, "AS")
    if born and day and born <= day:
        years = typed.age_on(born, day)
    if years is None:
        return UNKNOWN_AGE
    return next((name for name, end in CHILD_GROUPS.items() if years < end), ADULT)


def moment_of(value: str) -> datetime | None:
    """A DICOM or ISO date and time. None unless it gives at least the minute."""
    digits = typed.moment_digits("DT", value.replace("T", "").rstrip("Z")) or ""
    try:
        return datetime.strptime(digits[:14].ljust(14, "0"), "%Y%m%d%H%M%S") if len(digits) >= 12 else None
    except ValueError:
        return None


def tag(keyword: str) -> str:
    return public_tags()[keyword.lower()]


def text(header: Json, keyword: str) -> str:
    return text_of(header, tag(keyword)).strip()


def items(header: Json, keyword: str) -> list[Json]:
    sequence = header.get(tag(keyword), {})
    found = sequence.get("Value", ()) if sequence.get("vr") == "SQ" else ()
    return [item for item in found if isinstance(item, dict)]


def numbers(attribute: Json | None) -> list[float]:
    found = values.values(attribute, "DS")[1] if attribute else []
    return [number for number in map(measure, found) if number is not None]


def measure(value: object, vr: str = "DS") -> float | None:
    """Parses a number. Returns None for an absurdly large one, which would overflow the sums."""
    number = typed.number(value, vr)
    return float(number) if number is not None and abs(number) < _MAX_MEASURE else None


def label(header: Json, *keywords: str) -> str:
    """Returns the first of these attributes that is neither empty nor a placeholder."""
    texts = (" ".join(text(header, keyword).split()) for keyword in keywords)
    return next((one for one in texts if one and one.rstrip("^") not in _DUMMY_TEXTS), "")


def device_of(header: Json) -> str:
    model, station = label(header, "ManufacturerModelName", "Manufacturer"), label(header, "StationName")
    return f"{model} ({station})" if model and station else model or station


def protocol_of(header: Json) -> str:
    return label(header, *PROTOCOL_FIELDS)
