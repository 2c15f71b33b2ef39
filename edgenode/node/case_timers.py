"""Notices what happens to cases, and acts when it has lasted long enough: queues alerts, expires claims.

Each wait is counted from when this node first saw it, so another node's wrong clock changes nothing.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import alerts, cases
from edgenode.index.studies import Study
from edgenode.model.case import Attention, Case, State, handle_of
from edgenode.model.errors import NotFound
from edgenode.model.message import message
from edgenode.settings.cases import CaseSettings
from edgenode.storage.sqlite import Database, Row
from edgenode.web import readers

CRITICAL_ALARM = "critical"
# Long enough for the hubs further up to say that they have a reader.
_UNASSIGNED_SECONDS = 300
_DUE_AT_ONCE = 500
_MIGRATIONS = (
    """
    CREATE TABLE case_timers (
        study TEXT, event TEXT, cause TEXT, began REAL NOT NULL, fired INTEGER NOT NULL,
        PRIMARY KEY (study, event, cause)) WITHOUT ROWID;
    CREATE INDEX case_timers_due ON case_timers (event, began) WHERE NOT fired OR event = 'unacknowledged';
    """,
)
_RUNNING = "(NOT fired OR event = 'unacknowledged')"
# Released data has no claims and no critical results, and these must never be passed over.
_NEVER_QUIET = ("critical", "unacknowledged", "claim")


def _events(node: str, is_hub: bool, study: Study, case: Case) -> Iterator[tuple[str, str]]:
    """Each event that holds for a case now, with its cause. The same cause never fires twice."""
    reports = " ".join(report.uid for report in case.reports)
    if case.critical:
        yield from (("critical", reports), ("unacknowledged", reports))
    yield from (("question", note.id) for note in case.questions)
    yield from (("claim", claim.id) for claim in case.claims if is_hub or claim.origin == node)
    if case.to_read and study.urgent:
        yield "urgent", reports
    if case.to_read and case.state != State.QUESTION:
        yield "overdue-urgent" if study.urgent else "overdue", reports
    if case.attention == Attention.UNASSIGNED:
        yield "unassigned", reports


def track(
    local: LocalNode, changed: Sequence[tuple[Study, Case | None]], *, is_hub: bool, quiet: bool
) -> None:
    """Starts and stops the timers of these studies. With `quiet`, what holds already sends no alert."""
    db, started, stopped = _table(local), list[tuple[object, ...]](), list[tuple[str, ...]]()
    for study, case in changed:
        now = set(_events(local.name, is_hub, study, case)) if case else set()
        rows = db.rows("SELECT event, cause FROM case_timers WHERE study = ?", (study.key,))
        before = {(row[0], row[1]) for row in rows}
        started += [
            (study.key, *one, time.time(), quiet and one[0] not in _NEVER_QUIET) for one in now - before
        ]
        stopped += [(study.key, *one) for one in before - now]
    if started or stopped:
        with db.write() as c:
            c.executemany("INSERT INTO case_timers VALUES (?, ?, ?, ?, ?)", started)
            c.executemany("DELETE FROM case_timers WHERE study = ? AND event = ? AND cause = ?", stopped)


def fire_due(local: LocalNode) -> bool:
    """Acts on the timers that have run out. Returns whether any had."""
    settings, now, db = local.config.get(CaseSettings), time.time(), _table(local)
    delays = dict.fromkeys(("critical", "question", "urgent"), 0.0) | {
        "unacknowledged": settings.acknowledge_minutes * 60,
        "claim": settings.claim_minutes * 60,
        "overdue-urgent": settings.urgent_minutes * 60,
        "overdue": settings.routine_hours * 3600,
        "unassigned": _UNASSIGNED_SECONDS,
    }
    # A timer that began in the future means that the clock was put back. It fires rather than hang.
    sql = f"""SELECT * FROM case_timers WHERE {_RUNNING} AND event = ?1 AND began <= ?2 UNION ALL
              SELECT * FROM case_timers WHERE {_RUNNING} AND event = ?1 AND began > ?3 LIMIT ?4"""
    due = [
        row
        for event, delay in delays.items()
        for row in db.rows(sql, (event, now - delay, now + 60, _DUE_AT_ONCE))
    ]
    if due:
        _fire(local, due, now)
    late = db.rows(
        f"SELECT count(*) FROM case_timers WHERE {_RUNNING} AND event = 'unacknowledged' AND fired"
    )[0][0]
    if late:
        alarm = message(
            "Critical results that nobody at the clinic has acknowledged in time: {count}.", count=late
        )
        local.alarms.set(CRITICAL_ALARM, alarm)
    else:
        local.alarms.clear(CRITICAL_ALARM)
    return bool(due)


def _fire(local: LocalNode, due: list[Row], now: float) -> None:
    recipients, queued, gone = alerts.recipients(local), list[tuple[str, str, str]](), []
    for row in due:
        try:
            study, case = cases.get(local.archive, row["study"])
        except NotFound:
            gone.append((row["study"],))
            continue
        event = row["event"].removesuffix("-urgent")
        for claim in (one for one in case.claims if event == "claim" and one.id == row["cause"]):
            with suppress(NotFound):
                cases.release(local.archive, study.key, claim.reader, expired=True)
        by_account = any(one.account for one in recipients)
        able = {one.account for one in readers.able_to_read(local, study, case)} if by_account else set()
        queued += [
            (one.name, event, handle_of(study.key))
            for one in recipients
            if one.wants(event, study.site)
            if not one.account or one.account in able
        ]
    with local.private.write() as db:
        for alert in queued:
            alerts.enqueue(local, *alert)
        sql = "UPDATE case_timers SET fired = 1, began = ? WHERE study = ? AND event = ? AND cause = ?"
        db.executemany(sql, [(now, row["study"], row["event"], row["cause"]) for row in due])
        db.executemany("DELETE FROM case_timers WHERE study = ?", gone)


def _table(local: LocalNode) -> Database:
    local.private.ensure("case timers", _MIGRATIONS)
    return local.private
