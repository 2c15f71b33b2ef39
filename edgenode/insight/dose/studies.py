"""Gathers each study's dose from its reports and images, so that every event counts once."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.find import Hit, Query, find, scan
from edgenode.insight.dose import from_images, from_reports, units
from edgenode.insight.dose.events import Event
from edgenode.insight.dose.from_reports import DoseReport
from edgenode.insight.exams import Exam, in_batches
from edgenode.insight.tables import grouped, total
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDicom, Corrupt, NotFound, NotHeld
from edgenode.model.message import Message, message

UNREAD = message("a long dose report could not be read here, so the totals may be too low")
UNREAD_IMAGE = message("the dose in an image could not be read here, so the totals may be too low")


@dataclass(frozen=True)
class StudyDose:
    """The events and totals of one study, and what could not be read."""

    exam: Exam
    events: list[Event]
    totals: dict[str, float]
    """By the quantities of `units.OF_STUDIES`."""
    reports: list[DoseReport]
    problems: list[Message]


def gather(archive: Archive, exams: Sequence[Exam]) -> list[StudyDose]:
    """Returns each study's dose, newest first like `exams`. Studies with no dose data are left out."""
    doses = []
    counted: set[Hashable] = set()
    # Oldest first, so that an event which two studies tell of belongs to the first.
    for batch in in_batches(exams[::-1]):
        reports = defaultdict(list)
        for hit in find(archive, Query("instance", from_reports.MATCH, from_reports.FIELDS, studies=batch)):
            reports[batch[hit.study].uid].append(_report(archive, hit))
        images, unread = _image_events(archive, batch, reports)
        for exam in dict.fromkeys(batch.values()):
            dose = _study_dose(exam, reports[exam.uid], images.get(exam.uid, []), counted)
            if exam.uid in unread:
                dose = replace(dose, problems=[*dose.problems, UNREAD_IMAGE])
            if any(event.values for event in dose.events) or dose.totals or dose.problems:
                doses.append(dose)
    return doses[::-1]


def _report(archive: Archive, hit: Hit) -> DoseReport:
    header = _whole(archive, hit)
    report = from_reports.read(header)
    return replace(report, problems={UNREAD}) if _is_partial(header) else report


def _whole(archive: Archive, hit: Hit) -> Json:
    """A hit's attributes, with the sequences that were too long for the index read from its bytes."""
    if _is_partial(hit.attributes):
        with suppress(BadDicom, Corrupt, NotFound, NotHeld):
            return retrieve.expanded(
                archive, retrieve.by_digest(archive, hit.study, hit.digest), hit.attributes
            )
    return hit.attributes


def _is_partial(header: Json) -> bool:
    return any("BulkDataURI" in attribute for attribute in header.values())


def _image_events(
    archive: Archive, batch: Mapping[str, Exam], reports: Mapping[str, list[DoseReport]]
) -> tuple[dict[str, list[Event]], set[str]]:
    """The events of each study's images, and the studies in which some could not be read."""

    def has_ct_report(exam: Exam) -> bool:
        return any(report.kind == "ct" and report.events for report in reports.get(exam.uid, ()))

    # Slices are most of an archive, and add nothing to a report.
    others = [modality for modality in from_images.KINDS if modality != "CT"]
    wanted = {"CT": [key for key, exam in batch.items() if not has_ct_report(exam)], "\\".join(others): batch}
    seen: dict[str, list[from_images.ImageEvent]] = defaultdict(list)
    unread = set()
    for modality, keys in wanted.items():
        for hit in scan(archive, Query("instance", {"Modality": modality}, from_images.FIELDS, studies=keys)):
            header, uid = _whole(archive, hit), batch[hit.study].uid
            seen[uid] += from_images.image_events(header)
            if _is_partial(header) or from_images.is_unreadable(header):
                unread.add(uid)
    return {uid: from_images.events(found) for uid, found in seen.items()}, unread


def _study_dose(
    exam: Exam, reports: list[DoseReport], seen: list[Event], counted: set[Hashable]
) -> StudyDose:
    # A later report repeats the earlier ones, or amends them.
    reports = sorted(reports, key=lambda report: (report.made, len(report.events)))
    events = {event.identity: event for report in reports for event in report.events}
    reported = {event.kind for event in events.values()} | {
        report.kind for report in reports if report.totals
    }
    # An image adds an event to a report only if its device is seen to give both the same UIDs.
    linked = {event.kind for event in seen if event.identity in events}
    for event in seen:
        if known := events.get(event.identity):
            merged = replace(known, values=event.values | known.values, side=known.side or event.side)
            events[event.identity] = merged
        elif event.kind not in reported or (event.uid and event.kind in linked):
            events[event.identity] = event

    # A scan for two orders may be filed, with its report, under both studies.
    names = {identity: (exam.patient, exam.day, identity) for identity, event in events.items() if event.uid}
    elsewhere = {identity for identity, name in names.items() if name in counted}
    counted.update(names.values())
    own = [event for identity, event in events.items() if identity not in elsewhere]

    totals = {}
    stated = _independent(reports, elsewhere)
    for quantity in units.OF_STUDIES:
        summed = total(event.values.get(quantity.removeprefix("total_")) for event in own)
        by_scope = grouped((one for one in stated if quantity in one.totals), lambda one: one.scope)
        claimed = total(max(one.totals[quantity] for one in alike) for alike in by_scope.values())
        # A report may leave out its fluoroscopy events, and have their dose only in its total.
        if known_totals := [value for value in (summed, claimed) if value is not None]:
            totals[quantity] = max(known_totals)
    problems = sorted({problem for report in reports for problem in report.problems}, key=str)
    return StudyDose(exam, own, totals, [replace(report, events=[]) for report in stated], problems)


def _independent(reports: list[DoseReport], elsewhere: set[Hashable]) -> list[DoseReport]:
    """The latest reports that share no event, whose totals can therefore be added."""
    kept, taken = [], set(elsewhere)
    for report in reversed(reports):
        identities = {event.identity for event in report.events}
        if taken.isdisjoint(identities):
            kept.append(report)
            taken |= identities
    return kept
