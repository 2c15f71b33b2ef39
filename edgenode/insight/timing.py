"""How long procedures take, and how long a study takes to reach a hub and to be reported."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from edgenode.archive.archive import Archive
from edgenode.index import feeds
from edgenode.index.holdings import ObjectClass
from edgenode.insight.exams import Exam, Selection, day_of, in_batches, moment_of
from edgenode.insight.tables import SPREAD, Row, Table, grouped, spread
from edgenode.model.documents import Document, site_of, uid_of
from edgenode.model.kinds import Receipt, fields_of, is_understood
from edgenode.storage.batches import LISTED, listed

STAGES = {"node": "minutes_to_node", "hub": "minutes_to_hub", "report": "minutes_to_report"}

_MINUTES = tuple(f"{name}_minutes" for name in SPREAD)
_CHOSEN = f"s.key IN {LISTED}"
# A modality's clock that is this little ahead of the node's is taken to agree with it.
_CLOCK_SLACK_MINUTES = 5


def procedures(archive: Archive, exams: Sequence[Exam], selection: Selection) -> Table:
    """From MPPS. Steps that left no images count too, unless there is a search, which they cannot match."""
    keys = {key for exam in exams for key in exam.keys}
    rows = archive.index.db.rows(
        """SELECT p.*, s.key, s.site, s.known FROM steps p JOIN studies s ON s.id = p.study
           WHERE s.known OR NOT (s.hidden_below OR EXISTS (SELECT 1 FROM instances WHERE study = s.id))
           ORDER BY p.number"""
    )
    has_search = bool(selection.search.strip(" *"))
    # One step may serve several studies.
    steps = {
        (row["site"], row["uid"]): row
        for row in rows
        if row["key"] in keys
        or (not row["known"] and not has_search and selection.has_day(day_of(row["started"][:8])))
    }
    names = ("site", "station", "modality")
    result: list[Row] = []
    for group, alike in sorted(
        grouped(steps.values(), lambda row: tuple(row[name] for name in names)).items()
    ):
        done = [row for row in alike if row["status"] == "COMPLETED"]
        minutes = [_minutes(moment_of(row["started"]), moment_of(row["ended"])) for row in done]
        counts = {
            "completed": len(done),
            "discontinued": sum(row["status"] == "DISCONTINUED" for row in alike),
            "in_progress": sum(row["status"] == "IN PROGRESS" for row in alike),
        }
        known = [one for one in minutes if one is not None and one >= 0]
        result.append(dict(zip(names, group, strict=True)) | counts | _in_minutes(known))
    return Table((*names, "completed", "discontinued", "in_progress", *_MINUTES), result)


def delays(archive: Archive, exams: Sequence[Exam]) -> Table:
    """Minutes from the start of each study. A negative figure shows a wrong clock."""
    with archive.index.db.read() as db:
        above = {node for rule in feeds.rules(db).values() for node in rule.upstream}
    rows: list[Row] = []
    for batch in in_batches(exams):
        keys = (listed(batch),)
        # A research copy has no time of arrival. Its date is shifted, and a delay would tell by how much.
        facts = archive.index.db.rows(
            f"""SELECT key, began, urgent, (
                    SELECT min(r.at) FROM reports r JOIN objects o USING (id)
                    WHERE r.study = s.id AND NOT o.state)
                FROM studies s WHERE began != '' AND {_CHOSEN} ORDER BY began""",
            keys,
        )
        at_hub = _times_at_hub(archive, keys, above)
        for own in grouped(facts, lambda row: uid_of(row["key"])).values():
            exam, start = batch[own[0]["key"]], _start(batch[own[0]["key"]])
            times = {
                "node": [row["began"] for row in own],
                "hub": [at_hub.get(row["key"]) for row in own],
                "report": [row[3] for row in own],
            }
            if exam.site == archive.origin and not above:  # there is no hub to wait for
                del times["hub"]
            firsts = {stage: min(filter(None, found), default="") for stage, found in times.items()}
            rows.append(
                exam.row()
                | {column: _minutes(start, _utc(firsts.get(stage, ""))) for stage, column in STAGES.items()}
                | {
                    "priority": "urgent" if any(row["urgent"] for row in own) else "routine",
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


def _times_at_hub(archive: Archive, keys: tuple[str], above: Collection[str]) -> dict[str, str]:
    """When another node first had all the images that each study's own site made."""
    made = archive.index.db.rows(
        f"""SELECT s.key, o.digest, o.class FROM studies s JOIN objects o ON o.study = s.id
            JOIN instances i ON i.id = o.id WHERE NOT o.state AND o.author = s.site AND {_CHOSEN}""",
        keys,
    )
    ids = archive.index.db.rows(
        f"""SELECT d.id FROM studies s JOIN documents d ON d.study = s.id
            WHERE d.kind = 'receipt' AND {_CHOSEN}""",
        keys,
    )
    receipts = grouped(
        filter(is_understood, archive.catalog.get([row[0] for row in ids])), lambda one: one.study
    )
    times = {}
    for key, objects in grouped(made, lambda row: str(row["key"])).items():
        # A report that is added days later is not part of the acquisition.
        images = [row for row in objects if row["class"] == ObjectClass.BULK] or objects
        site = site_of(key)
        times[key] = min(
            (
                complete
                for node, held in _first_held(receipts.get(key, ())).items()
                if (node in above if site == archive.origin else node != site)
                if (complete := _last(held, [row["digest"] for row in images]))
            ),
            default="",
        )
    return times


def _first_held(receipts: Sequence[Document]) -> dict[str, dict[str, str]]:
    """By node and digest."""
    held: dict[str, dict[str, str]] = defaultdict(dict)
    for receipt in sorted(receipts, key=lambda one: one.clock):
        for digest in fields_of(receipt, Receipt).held:
            held[receipt.origin].setdefault(digest, str(receipt.body.get("at", "")))
    return held


def _last(held: Mapping[str, str], digests: Sequence[str]) -> str:
    times = [held.get(digest, "") for digest in digests]
    return max(times) if all(times) else ""


def _start(exam: Exam) -> datetime | None:
    """In the zone that the header names, or else in this machine's."""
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
