"""Protocol quality: how far a parameter spreads among series that should be alike, and which stand out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from edgenode.archive.archive import Archive
from edgenode.archive.find import Query, scan
from edgenode.index.search import values
from edgenode.index.search.keys import Path, PrivateNames, parse_path
from edgenode.index.search.matching import attributes_at
from edgenode.insight.exams import (
    DEVICE_FIELDS,
    PROTOCOL_FIELDS,
    Exam,
    device_of,
    in_batches,
    label,
    measure,
    protocol_of,
    text,
)
from edgenode.insight.tables import SPREAD, Row, Table, chosen, grouped, spread
from edgenode.model.attributes import value_text
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.names import fold

PARAMETERS = ("SliceThickness", "EchoTime", "RepetitionTime", "FlipAngle", "SAR")
GROUPINGS = ("protocol", "series", "device", "site")
MAX_PARAMETERS = 20
LEAST_SERIES = 5
"""A group with fewer series has no outliers, since no value can be called usual."""

_FIELDS = ("Modality", "SeriesDescription", *DEVICE_FIELDS, *PROTOCOL_FIELDS)
_ENHANCED_NAMES = {"EchoTime": "EffectiveEchoTime", "SAR": "SpecificAbsorptionRateValue"}
_FENCE = 1.5
# Where nearly all series agree the quartiles meet, and a rounding would stand out.
_TOLERANCE = 0.05
_USUAL_SHARE = 0.75


@dataclass(frozen=True, slots=True)
class _Reading:
    exam: Exam
    series_uid: str
    group: dict[str, str]
    value: float | str


def assess(
    archive: Archive,
    exams: Sequence[Exam],
    parameters: Sequence[str],
    by: Sequence[str],
    private: PrivateNames,
) -> tuple[Table, Table]:
    """Returns two tables: the spread in each group, and the outlying series, newest first."""
    if len(parameters) > MAX_PARAMETERS:
        raise BadCall("A report may have {limit} parameters. Ask for fewer.", limit=MAX_PARAMETERS)
    names = ["modality", *(chosen(by, GROUPINGS) or GROUPINGS)]
    groups: list[Row] = []
    outliers: list[Row] = []
    for path in dict.fromkeys(parse_path(name, private) for name in parameters or PARAMETERS):
        if path[-1].vr == "SQ":
            raise BadCall("{name} is a sequence. Name an attribute inside it.", name=path[-1].name)
        readings = _readings(archive, exams, path, private)
        by_group = grouped(readings, lambda one: tuple(fold(one.group[name]) for name in names))
        for _, alike in sorted(by_group.items()):
            row, odd = _find_outliers(alike)
            row |= {"parameter": _name(path)} | {name: alike[0].group[name] for name in names}
            groups.append(row)
            outliers += (
                row | one.exam.row() | one.group | {"value": one.value, "series_uid": one.series_uid}
                for one in odd
            )
    outliers.sort(key=lambda row: row["date"], reverse=True)
    which = ("date", "patient_id", "accession", "modality", *GROUPINGS, "study_uid", "series_uid")
    return (
        Table(("parameter", *names, "count", "distinct", "usual", *SPREAD, "outliers"), groups),
        Table(("parameter", "value", "usual", *which), outliers),
    )


def _readings(archive: Archive, exams: Sequence[Exam], path: Path, private: PrivateNames) -> list[_Reading]:
    """Reads one value for each series, from its first instance, so that long series weigh no more."""
    found: dict[tuple[str, str], _Reading] = {}
    other = _ENHANCED_NAMES.get(_name(path))
    for batch in in_batches(exams):
        for one in (path, *([parse_path(other)] if other else ())):
            query = Query("series", fields=_FIELDS, search=f"{_name(one)}=*", studies=batch, private=private)
            for hit in scan(archive, query):
                header, exam = hit.attributes, batch[hit.study]
                if (value := _value(header, one)) is None:
                    continue
                group = {
                    "modality": text(header, "Modality"),
                    "protocol": protocol_of(header),
                    "series": label(header, "SeriesDescription"),
                    "device": device_of(header),
                    "site": exam.site,
                }
                series = text(header, "SeriesInstanceUID")
                found.setdefault((exam.uid, series), _Reading(exam, series, group, value))
    return list(found.values())


def _name(path: Path) -> str:
    return ".".join(key.name for key in path)


def _value(header: Json, path: Path) -> float | str | None:
    for attribute in attributes_at(header, path, False):
        vr, found = values.values(attribute, path[-1].vr)
        if found and vr != "SQ":
            is_number = vr in values.NUMBER_VRS or vr in ("AS", "UN")
            number = measure(found[0], vr) if is_number else None
            return "\\".join(map(value_text, found)) if number is None else number
    return None


def _find_outliers(alike: Sequence[_Reading]) -> tuple[Row, list[_Reading]]:
    """Returns a group's statistics and its outliers: numbers beyond Tukey's fences, or texts unlike most."""
    counts = Counter(one.value for one in alike)
    numbers = [one.value for one in alike if isinstance(one.value, float)]
    figures = spread(numbers)
    usual, share = counts.most_common(1)[0]
    if numbers:
        q1, usual, q3 = (figures[name] or 0.0 for name in ("q1", "median", "q3"))
        reach, margin = _FENCE * (q3 - q1), _TOLERANCE * abs(usual)
        low, high = min(q1 - reach, usual - margin), max(q3 + reach, usual + margin)
        odd = [one for one in alike if isinstance(one.value, str) or not low <= one.value <= high]
    else:
        odd = [one for one in alike if one.value != usual and share >= _USUAL_SHARE * len(alike)]
    odd = odd if len(alike) >= LEAST_SERIES else []
    return {
        **figures,
        "count": len(alike),
        "distinct": len(counts),
        "usual": usual,
        "outliers": len(odd),
    }, odd
