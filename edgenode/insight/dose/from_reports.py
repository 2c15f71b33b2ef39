"""Reads X-ray radiation dose reports: TID 10011 of PS3.16 for CT, and TID 10001 for the other kinds."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

from edgenode.insight.dose import units
from edgenode.insight.dose.events import PHANTOMS, Event, Kind
from edgenode.insight.exams import (
    DEVICE_FIELDS,
    PROTOCOL_FIELDS,
    device_of,
    items,
    label,
    numbers,
    protocol_of,
    tag,
    text,
)
from edgenode.model.canonical import Json
from edgenode.model.message import Message, message
from edgenode.model.typed import moment

# By the title and not the SOP class, since older scanners send these as Enhanced SR.
MATCH = {"ConceptNameCodeSequence.CodeValue": "113701"}
FIELDS = ("ContentSequence", "ContentDate", "ContentTime", *DEVICE_FIELDS, *PROTOCOL_FIELDS)

_CT_EVENT, _PROJECTION_EVENT, _CT_TOTALS, _PROJECTION_TOTALS = "113819", "113706", "113811", "113702"
_SCOPE, _PROCEDURE, _EVENT_UID, _STARTED, _PROTOCOL = "113705", "121058", "113769", "111526", "125203"
_TARGET_REGION, _PHANTOM, _CONSTANT_ANGLE = "123014", "113835", "113805"
_OF_EVENTS = {
    "113830": "ctdivol",
    "113838": "dlp",
    "122130": "dap",
    "113738": "air_kerma",
    "111631": "agd",
    "113845": "exposure_index",
    "113733": "kvp",
    "113734": "tube_current",
    "113767": "tube_current",
    "113824": "exposure_time",
    "113735": "exposure_time",
    "113736": "exposure",
}
_CT_SOURCE = "113831"
_SUMMED_OVER_PULSES = ("exposure", "exposure_time")
_OF_TOTALS = {
    "113813": "total_dlp",
    "113722": "total_dap",
    "113725": "total_air_kerma",
    "113730": "fluoro_time",
}
# SNOMED concepts have an old code and a new one, and both are in use.
_MAMMOGRAPHY = {"P5-40010", "71651007"}
_SIDES = {
    **dict.fromkeys(("G-A101", "7771000", "T-04030", "80248007"), "left"),
    **dict.fromkeys(("G-A100", "24028007", "T-04020", "73056007"), "right"),
}

NO_NUMBERS = message("a dose report has no numbers that can be read")

_Concepts = Mapping[str, list[Json]]


@dataclass(frozen=True)
class DoseReport:
    """The events and totals of one dose report."""

    made: str
    scope: str
    """The UID of the study or procedure step that `totals` covers."""
    kind: Kind
    device: str
    protocol: str
    events: list[Event]
    totals: dict[str, float]
    problems: set[Message]


def read(header: Json) -> DoseReport:
    """Reads a dose report from its header."""
    top = defaultdict(list)
    for item in items(header, "ContentSequence"):
        top[_name(item)].append(item)
    kind: Kind = "projection"
    if top[_CT_EVENT] or top[_CT_TOTALS]:
        kind = "ct"
    elif _MAMMOGRAPHY.intersection(map(_code, top[_PROCEDURE])):
        kind = "mammography"

    problems: set[Message] = set()
    totals: dict[str, float] = defaultdict(float)
    for plane in top[_CT_TOTALS] + top[_PROJECTION_TOTALS]:
        for quantity, value in _measured(_concepts(plane), _OF_TOTALS, problems).items():
            totals[quantity] += value
    repeats: Counter[Hashable] = Counter()
    events = [
        _event(_concepts(item), kind, header, repeats, problems)
        for item in top[_CT_EVENT] + top[_PROJECTION_EVENT]
    ]
    # De-identification may leave the outline of a report and none of its numbers.
    if not (totals or any(event.values for event in events)):
        events = []
        problems.add(NO_NUMBERS)
    return DoseReport(
        made=moment("DA", text(header, "ContentDate")) + moment("TM", text(header, "ContentTime")),
        scope="".join(text(item, "UID") for scope in top[_SCOPE] for item in _within(scope)),
        kind=kind,
        device=device_of(header),
        protocol=protocol_of(header),
        events=events,
        totals=dict(totals),
        problems=problems,
    )


def _event(
    concepts: _Concepts, kind: Kind, header: Json, repeats: Counter[Hashable], problems: set[Message]
) -> Event:
    def first(concept: str) -> Json:
        return next(iter(concepts.get(concept, ())), {})

    values, uid = _measured(concepts, _OF_EVENTS, problems), text(first(_EVENT_UID), "UID")
    codes = [_code(item) for found in concepts.values() for item in found]
    # What one report lists twice happened twice: the planes of a biplane run may share a UID.
    name = uid or (text(header, "StudyInstanceUID"), text(first(_STARTED), "DateTime"), *values.items())
    repeats[name] += 1
    regions = (label(code, "CodeMeaning") for code in items(first(_TARGET_REGION), "ConceptCodeSequence"))
    return Event(
        identity=(name, repeats[name]),
        uid=uid,
        kind="mammography" if "agd" in values else kind,
        source="report",
        device=device_of(header),
        protocol=label(first(_PROTOCOL), "TextValue") or protocol_of(header) or next(regions, ""),
        values=values,
        side=next((_SIDES[code] for code in codes if code in _SIDES), ""),
        phantom=PHANTOMS.get(_code(first(_PHANTOM)), ""),
        is_localizer=_CONSTANT_ANGLE in codes,
    )


def _measured(concepts: _Concepts, quantities: Mapping[str, str], problems: set[Message]) -> dict[str, float]:
    """Returns each quantity in its standard unit, with the values of several pulses or tubes made one."""
    found: dict[str, list[float]] = defaultdict(list)
    is_pulsed = _CT_SOURCE not in concepts
    for concept, quantity in quantities.items():
        if quantity in found:  # under its other code
            continue
        for item in concepts.get(concept, ()):
            for measure in items(item, "MeasuredValueSequence"):
                unit = _code(measure, "MeasurementUnitsCodeSequence")
                for number in numbers(measure.get(tag("NumericValue"))):
                    value = units.convert(number, unit, quantity)
                    if value is None:
                        problems.add(
                            message(
                                "{quantity} in the unknown unit {unit} is left out",
                                quantity=quantity,
                                unit=repr(unit[:20]),
                            )
                        )
                    elif value >= 0:
                        found[quantity].append(value)
    return {
        quantity: sum(values) if is_pulsed and quantity in _SUMMED_OVER_PULSES else statistics.fmean(values)
        for quantity, values in found.items()
    }


def _concepts(container: Json) -> _Concepts:
    concepts = defaultdict(list)
    for item in _within(container):
        concepts[_name(item)].append(item)
    return concepts


def _within(container: Json) -> Iterator[Json]:
    for item in items(container, "ContentSequence"):
        yield item
        yield from _within(item)


def _name(item: Json) -> str:
    return _code(item, "ConceptNameCodeSequence")


def _code(item: Json, sequence: str = "ConceptCodeSequence") -> str:
    return next((text(code, "CodeValue") for code in items(item, sequence)), "")
