"""How long procedures take, and how long a study takes to reach a hub and to be reported."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from edgenode.archive.archive import Archive
from edgenode.index.holdings import ObjectClass, ObjectState
from edgenode.index.studies import Study
from edgenode.insight.exams import Exam, Selection, in_batches, moment_of
from edgenode.insight.tables import SPREAD, Row, Table, grouped, spread
from edgenode.model import typed
from edgenode.model.documents import Document, site_of
from edgenode.model.kinds import Receipt, fields_of, is_understood

STAGES = {"node": "minutes_to_node", "hub": "minutes_to_hub", "report": "minutes_to_report"}

_MINUTES = tuple(f"{name}_minutes" for name in SPREAD)
# A modality's clock that is this little ahead of the node's is taken to agree with it.
_CLOCK_SLACK_MINUTES = 5


def procedures(archive: Archive, exams: Sequence[Exam], selection: Selection) -> Table:
    """Durations and counts of MPPS steps. Steps with no images count too, unless there is a search."""
    keys = {key for exam in exams for key in exam.keys}
    has_search = bool(selection.search.strip(" *"))
    # One step may serve several studies.
    steps = {
        (site_of(study), step.uid): step
        for step, study, has_instances in archive.index.orders.all_steps()
        if study in keys
        or (not has_instances and not has_search and selection.has_day(typed.real_day(step.started[:8])))
    }
    names = ("site", "station", "modality")
    result: list[Row] = []
    for group, items in sorted(
        grouped(steps.items(), lambda item: (item[0][0], item[1].station, item[1].modality)).items()
    ):
        alike = [step for _, step in items]
        done = [step for step in alike if step.status == "COMPLETED"]
        minutes = [_minutes(moment_of(step.started), moment_of(step.ended)) for step in done]
        counts = {
            "completed": len(done),
            "discontinued": sum(step.status == "DISCONTINUED" for step in alike),
            "in_progress": sum(step.status == "IN PROGRESS" for step in alike),
        }
        known = [one for one in minutes if one is not None and one >= 0]
        result.append(dict(zip(names, group, strict=True)) | counts | _in_minutes(known))
    return Table((*names, "completed", "discontinued", "in_progress", *_MINUTES), result)


def delays(archive: Archive, exams: Sequence[Exam]) -> Table:
    """Minutes from each study's start to its arrival at the node, at a hub, and to its report.

    A negative figure shows a wrong clock.
    """
    above = {node for rule in archive.index.feeds.rules().values() for node in rule.upstream}
    rows: list[Row] = []
    for batch in in_batches(exams):
        # A research copy has no time of arrival. Its date is shifted, and a delay would tell by how much.
        studies = sorted(
            (s for s in archive.index.studies.with_keys(list(batch)) if s.began), key=lambda s: s.began
        )
        for own in grouped(studies, lambda study: study.uid).values():
            exam, start = batch[own[0].key], _start(batch[own[0].key])
            times = {
                "node": [study.began for study in own],
                "hub": [_time_at_hub(archive, study, above) for study in own],
                "report": [at for study in own for at in archive.index.reports.times(study).values()],
            }
            if exam.site == archive.origin and not above:  # there is no hub to wait for
                del times["hub"]
            firsts = {stage: min(filter(None, found), default="") for stage, found in times.items()}
            rows.append(
                exam.row()
                | {column: _minutes(start, _utc(firsts.get(stage, ""))) for stage, column in STAGES.items()}
                | {
                    "priority": "urgent" if any(study.urgent for study in own) else "routine",
                    "reached": firsts,
                }
            )
    rows.sort(key=lambda row: row["date"], reverse=True)
    return Table(("date", "site", "patient_id", "accession", "priority", *STAGES.values(), "study_uid"), rows)


def turnaround(by_study: Table) -> Table:
    """The spread of `delays`, for each stage, site and priority."""
    groups = sorted(grouped(by_study.rows, lambda row: (row["site"], row["priority"])).items())
    rows: list[Row] = []
    for stage, column in STAGES.items():
        for (site, priority), alike in groups:
            if stage not in alike[0]["reached"]:
                continue
            reached = [row[column] for row in alike if row["reached"][stage]]
            known = [max(one, 0.0) for one in reached if one is not None and one >= -_CLOCK_SLACK_MINUTES]
            counts = {
                "count": len(known),
                "waiting": len(alike) - len(reached),
                "untimed": len(reached) - len(known),
            }
            rows.append({"stage": stage, "site": site, "priority": priority} | counts | _in_minutes(known))
    return Table(("stage", "site", "priority", "count", "waiting", "untimed", *_MINUTES), rows)


def _time_at_hub(archive: Archive, study: Study, above: Collection[str]) -> str:
    """When another node first had all the images that the study's own site made."""
    made = [
        one
        for one in archive.index.objects.of_study(study.key)
        if one.is_instance and one.state == ObjectState.LIVE and one.author == study.site
    ]
    # A report that is added days later is not part of the acquisition.
    digests = [one.digest for one in [one for one in made if one.object_class == ObjectClass.BULK] or made]
    receipts = list(filter(is_understood, archive.documents(study.key, "receipt"))) if digests else []
    times = (
        _last(held, digests)
        for node, held in _first_held(receipts).items()
        if (node in above if study.site == archive.origin else node != study.site)
    )
    return min(filter(None, times), default="")


def _first_held(receipts: Sequence[Document]) -> dict[str, dict[str, str]]:
    """Returns when each node first held each digest."""
    held: dict[str, dict[str, str]] = defaultdict(dict)
    for receipt in sorted(receipts, key=lambda one: one.clock):
        for digest in fields_of(receipt, Receipt).held:
            held[receipt.origin].setdefault(digest, str(receipt.body.get("at", "")))
    return held


def _last(held: Mapping[str, str], digests: Sequence[str]) -> str:
    times = [held.get(digest, "") for digest in digests]
    return max(times) if all(times) else ""


def _start(exam: Exam) -> datetime | None:
    """Returns the study's start, in the time zone that its header names, or else in this machine's."""
    start = moment_of(exam.when + exam.time) if exam.day and exam.time else None
    with suppress(ValueError):
        return start and start.replace(tzinfo=datetime.strptime(exam.zone, "%z").tzinfo)
    with suppress(ValueError, OverflowError, OSError):
        return start and start.astimezone()
    return None


def _utc(at: str) -> datetime | None:
    moment = moment_of(at)
    return moment and moment.replace(tzinfo=UTC)


def _minutes(start: datetime | None, end: datetime | None) -> float | None:
    return round((end - start).total_seconds() / 60, 2) if start and end else None


def _in_minutes(values: Sequence[float]) -> Row:
    return dict(zip(_MINUTES, spread(values).values(), strict=True))
