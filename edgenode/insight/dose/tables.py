"""The dose reports: by event, by study, by patient, and by device and protocol against the site's levels."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from edgenode.insight.dose import units
from edgenode.insight.dose.levels import Level, level_for
from edgenode.insight.dose.studies import StudyDose
from edgenode.insight.tables import SPREAD, Row, Table, chosen, grouped, spread, total
from edgenode.model.message import Message, message
from edgenode.model.names import fold

TWO_PEOPLE = message("the studies under this ID give different birth dates")

_WHO = ("date", "site", "patient_id", "patient_name", "age_group")
# Each breast has its own dose, and the two are never added.
_SIDES = {"left": "agd_left_mgy", "right": "agd_right_mgy", "": "agd_no_side_mgy"}
SUMS = (*(quantity.column for quantity in units.OF_STUDIES.values()), *_SIDES.values())


class _Group(NamedTuple):
    quantity: str
    age_group: str
    protocol: str
    device: str
    phantom: str
    site: str


def by_event(doses: Sequence[StudyDose]) -> Table:
    """One row for each irradiation event."""
    facts = ("kind", "source", "device", "protocol", "side", "phantom")
    rows = [
        dose.exam.row()
        | {name: getattr(event, name) for name in facts}
        | {quantity.column: event.values.get(name) for name, quantity in units.OF_EVENTS.items()}
        | {"event_uid": event.uid}
        for dose in doses
        for event in dose.events
    ]
    measures = (quantity.column for quantity in units.OF_EVENTS.values())
    return Table((*_WHO, *facts, *measures, "event_uid", "study_uid"), rows)


def by_study(doses: Sequence[StudyDose], levels: Sequence[Level]) -> Table:
    """One row for each study, with the levels that it exceeds."""
    limits = _limits(doses, levels)
    rows = []
    for dose in doses:
        above = [group.quantity for group, value in _observations(dose) if _is_above(value, limits[group])]
        ctdivols = [event.values["ctdivol"] for event in dose.events if "ctdivol" in event.values]
        rows.append(
            dose.exam.row()
            | _sums(dose)
            | {
                "device": _main(dose)[0],
                "events": len(dose.events),
                "max_ctdivol_mgy": max(ctdivols, default=None),
                "above_level": list(dict.fromkeys(above)),
                **_problems(dose.problems),
            }
        )
    measures = ("events", "max_ctdivol_mgy", *SUMS, "above_level", "problems")
    return Table((*_WHO, "description", "device", *measures, "study_uid"), rows)


def by_patient(doses: Sequence[StudyDose]) -> Table:
    """One row for each patient, with the highest cumulative dose first."""
    rows = []
    for patient, own in grouped(doses, lambda dose: dose.exam.patient).items():
        sums, dates = [_sums(dose) for dose in own], [dose.exam.when for dose in own if dose.exam.day]
        problems = {problem for dose in own for problem in dose.problems}
        if len({dose.exam.born for dose in own} - {None}) > 1:
            problems.add(TWO_PEOPLE)
        rows.append(
            own[0].exam.row()
            | {name: total(one[name] for one in sums) for name in SUMS}
            | {
                "issuer": patient[1] if len(patient) > 1 else own[0].exam.site,
                "studies": len(own),
                "events": sum(len(dose.events) for dose in own),
                "first": min(dates, default=""),
                "last": max(dates, default=""),
                **_problems(problems),
                "study_keys": [key for dose in own for key in dose.exam.keys],
            }
        )
    rows.sort(key=lambda row: [row[name] or 0 for name in SUMS], reverse=True)
    who = ("patient_id", "issuer", "patient_name", "age_group")
    return Table((*who, "studies", "events", "first", "last", *SUMS, "problems"), rows)


def distributions(
    doses: Sequence[StudyDose], levels: Sequence[Level], quantities: Sequence[str] = ()
) -> Table:
    """One row for each quantity, protocol and device. The verdict compares its median with the level."""
    wanted = chosen(quantities, units.QUANTITIES) or list(units.QUANTITIES)
    limits = _limits(doses, levels)
    found = (pair for dose in doses for pair in _observations(dose) if pair[0].quantity in wanted)
    rows: list[Row] = []
    for _, pairs in sorted(grouped(found, lambda pair: tuple(map(fold, pair[0]))).items()):
        group, values = pairs[0][0], [value for _, value in pairs]
        level, figures = limits[group], spread(values)
        verdict = "above" if _is_above(figures["median"] or 0, level) else "within"
        rows.append(
            group._asdict()
            | figures
            | {
                "unit": units.QUANTITIES[group.quantity].unit,
                "count": len(values),
                "level": level,
                "count_above": None if level is None else sum(_is_above(value, level) for value in values),
                "verdict": "" if level is None else verdict,
            }
        )
    rows.sort(key=lambda row: wanted.index(row["quantity"]))
    what = ("quantity", "unit", "age_group", "protocol", "device", "site", "phantom")
    return Table((*what, "count", *SPREAD, "level", "count_above", "verdict"), rows)


def _is_above(value: float, level: float | None) -> bool:
    """Whether a value exceeds the level by more than the rounding error of a unit conversion."""
    return level is not None and value > level * (1 + 1e-9)


def _limits(doses: Sequence[StudyDose], levels: Sequence[Level]) -> dict[_Group, float | None]:
    groups = {group for dose in doses for group, _ in _observations(dose)}
    return {
        one: level_for(levels, one.quantity, one.age_group, one.protocol, one.device, one.phantom)
        for one in groups
    }


def _observations(dose: StudyDose) -> Iterator[tuple[_Group, float]]:
    exam = dose.exam
    device, protocol, phantom = _main(dose)
    for quantity, value in dose.totals.items():
        yield (
            _Group(quantity, exam.age_group, exam.description or protocol, device, phantom, exam.site),
            value,
        )
    # A localizer often has the name of its scan's protocol, and would pull the median down.
    for event in (event for event in dose.events if not event.is_localizer):
        for quantity, value in event.values.items():
            yield (
                _Group(quantity, exam.age_group, event.protocol, event.device, event.phantom, exam.site),
                value,
            )


def _main(dose: StudyDose) -> tuple[str, str, str]:
    """The device, protocol and phantom that gave most of the dose."""
    if dose.events:
        event = max(dose.events, key=lambda one: [one.values.get(name, 0) for name in ("dlp", "dap", "agd")])
        return event.device, event.protocol, event.phantom
    return next(((report.device, report.protocol, "") for report in dose.reports), ("", "", ""))


def _sums(dose: StudyDose) -> Row:
    return {quantity.column: dose.totals.get(name) for name, quantity in units.OF_STUDIES.items()} | {
        column: total(event.values.get("agd") for event in dose.events if event.side == side)
        for side, column in _SIDES.items()
    }


def _problems(problems: Iterable[Message]) -> dict[str, object]:
    """A row's column of problems, and the same with their codes for the console."""
    ordered = sorted(problems, key=str)
    return {"problems": list(map(str, ordered)), "problem_messages": ordered}
