"""What the record system is still to be told of this site's studies, in order.

A row names a study and a report, and no patient. Its message is worded when it is sent, so it has the latest
corrections, and an erased study leaves nothing here.
"""

from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple

import msgspec

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import cases, corrections, order_matching, reports
from edgenode.index.directory import FILLER_NUMBER, PLACER_NUMBER
from edgenode.index.studies import Study
from edgenode.model.case import handle_of
from edgenode.model.case_statements import Report
from edgenode.model.errors import NotFound
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.records import inbox, outgoing
from edgenode.runtime import audit
from edgenode.settings.hl7 import Hl7Settings
from edgenode.storage.sqlite import Database

_ALARM = "records:stuck"
_MIGRATIONS = (
    """
    CREATE TABLE hl7_outbox (
        id INTEGER PRIMARY KEY AUTOINCREMENT, study TEXT NOT NULL, report TEXT NOT NULL, state TEXT NOT NULL,
        patient TEXT NOT NULL DEFAULT '', problem BLOB, UNIQUE (study, report));
    CREATE INDEX hl7_outbox_by_state ON hl7_outbox (state);
    CREATE TABLE hl7_started (done INTEGER PRIMARY KEY);
    """,
)
_OUTDATED = message(
    "The record system has this, but it was since retracted or moved to another patient. Correct it there."
)


class State(StrEnum):
    UNASKED = "unasked"
    """The record system did not order the study. It is told if an order is linked later."""
    WAITING = "waiting"
    REFUSED = "refused"
    SENT = "sent"
    OUTDATED = "outdated"
    DISMISSED = "dismissed"


_OPEN = (State.WAITING, State.REFUSED, State.OUTDATED)


class Item(NamedTuple):
    id: int
    study: str
    report: str
    """Its digest. Empty for the news that there are images."""
    state: State
    patient: str
    """A digest of the Patient ID that it was sent under."""
    problem: Message

    @property
    def control_id(self) -> str:
        """The same at every try, so that the receiver can tell a repeat."""
        return handle_of(f"{self.study} {self.report}")


def has_started(local: LocalNode) -> bool:
    return _tables(local).one("SELECT 1 FROM hl7_started") is not None


def mark_started(local: LocalNode) -> None:
    """Records that the studies from before sending was set up have all been seen."""
    _tables(local).execute("INSERT OR IGNORE INTO hl7_started VALUES (1)")


def track(local: LocalNode, study: Study, settings: Hl7Settings) -> None:
    """Queues what is new in one of this site's studies."""
    archive, known = local.archive, {one.report: one for one in _items(local, "study = ?", study.key)}
    is_ordered = bool({PLACER_NUMBER, FILLER_NUMBER} & _order_of(archive, study).keys())
    is_wanted = is_ordered or (settings.all_studies and has_started(local))
    present = _contents(archive, study, [one.report for one in known.values() if one.state != State.UNASKED])
    new = [
        (study.key, report, State.WAITING if is_wanted else State.UNASKED)
        for report in present
        if report not in known or (is_ordered and known[report].state == State.UNASKED)
    ]
    if new:
        with local.private.write() as db:
            db.executemany("REPLACE INTO hl7_outbox (study, report, state) VALUES (?, ?, ?)", new)
    for item in known.values():
        if item.state == State.SENT and _is_outdated(archive, study, item):
            set_state(local, item, State.OUTDATED, _OUTDATED)


def _contents(archive: Archive, study: Study, queued: Collection[str]) -> list[str]:
    """The images, then each report before its amendments. One whose amendment came first is left out."""
    live = archive.index.reports.times(study)
    signed = sorted((r for r in cases.known(archive, study, Report) if r.digest in live), key=lambda r: r.at)
    by_uid = {report.uid: report for report in signed}

    def earlier(report: Report) -> set[str]:
        found, todo = set[str](), list(report.replaces)
        while todo:
            if (one := by_uid.get(todo.pop())) and one.digest not in found:
                found.add(one.digest)
                todo += one.replaces
        return found

    overtaken = {digest for report in signed if report.digest in queued for digest in earlier(report)}
    ordered = [one.digest for one in sorted(signed, key=lambda one: len(earlier(one)))]
    return [""] * bool(archive.index.cases.images(study)) + [one for one in ordered if one not in overtaken]


def _is_outdated(archive: Archive, study: Study, item: Item) -> bool:
    """An erasure by age is no mistake, and the record system knows of its own merges."""
    if not study.known:
        return study.hidden_below > study.erased_below
    if item.report and item.report not in archive.index.reports.times(study):
        return True
    if item.patient == _patient_of(study):
        return False
    changes = corrections.history(archive, study.key)
    return not any(
        one.keyword == "PatientID" and one.in_effect and one.author.startswith(f"{inbox.PROTOCOL}:")
        for one in changes
    )


def _patient_of(study: Study) -> str:
    return handle_of(f"{study.key} {study.attributes.get('PatientID', '')}")


def _order_of(archive: Archive, study: Study) -> dict[str, str]:
    order = order_matching.order_of(archive, study)
    return dict(order.attributes) if order else {}


def next_item(local: LocalNode) -> Item | None:
    """The oldest that waits. One that was refused holds up its own study, and no other."""
    refused = "SELECT 1 FROM hl7_outbox WHERE study = o.study AND id < o.id AND state = ?"
    where = f"state = ? AND NOT EXISTS ({refused})"
    return next(iter(_items(local, where, State.WAITING, State.REFUSED, limit=1)), None)


def worded(local: LocalNode, item: Item, settings: Hl7Settings, link: str) -> bytes | None:
    """An item's message. If there is nothing to say any more, the item is dropped."""
    archive = local.archive
    archive.index.catch_up()  # While the index is being rebuilt, everything would seem gone.
    if not outgoing.takes(settings.receiver, report=bool(item.report)):
        set_state(local, item, State.DISMISSED)
        return None
    study = archive.study(item.study)
    if study and study.known:
        letter = outgoing.Letter(settings.receiver, item.control_id, study, _order_of(archive, study), link)
        found = [one for one in reports.reports_of(archive, study) if one.instance.digest == item.report]
        if found or not item.report:
            _tables(local).execute(
                "UPDATE hl7_outbox SET patient = ? WHERE id = ?", (_patient_of(study), item.id)
            )
            return letter.report(found[0]) if found else letter.images_available()
    _tables(local).execute("DELETE FROM hl7_outbox WHERE id = ?", (item.id,))
    return None


def mark_sent(local: LocalNode, item: Item, address: str) -> None:
    detail = "report" if item.report else "images available"
    audit.record(
        local.private, "node", "export", inbox.PROTOCOL, studies=[item.study], detail=detail, address=address
    )
    set_state(local, item, State.SENT)


def set_state(local: LocalNode, item: Item, state: State, problem: Message = NO_MESSAGE) -> None:
    sql = "UPDATE hl7_outbox SET state = ?, problem = ? WHERE id = ?"
    _tables(local).execute(sql, (state, msgspec.json.encode(problem) if problem else None, item.id))
    if count := local.private.rows(
        "SELECT count(*) FROM hl7_outbox WHERE problem NOT NULL AND state IN (?, ?, ?)", _OPEN
    )[0][0]:
        text = message(
            "Messages to the record system that need a person: {count}. See Record system in the console.",
            count=count,
        )
        local.alarms.set(_ALARM, text)
    else:
        local.alarms.clear(_ALARM)


def unfinished(local: LocalNode, limit: int = -1) -> list[Item]:
    """What waits or needs a person. The latter comes first."""
    return _items(local, "state IN (?, ?, ?)", *_OPEN, order="problem IS NULL, id", limit=limit)


def retry(local: LocalNode) -> None:
    """Lets the refused items be tried again. Each keeps its problem until it has gone."""
    _tables(local).execute("UPDATE hl7_outbox SET state = ? WHERE state = ?", (State.WAITING, State.REFUSED))


def dismiss(local: LocalNode, id_: int) -> Item:
    """Gives up on an item, which lets the later ones of its study go."""
    found = _items(local, "id = ? AND state IN (?, ?, ?)", id_, *_OPEN)
    if not found:
        raise NotFound("There is no such message. It may have been dealt with.")
    set_state(local, found[0], State.DISMISSED)
    local.wakeup.notify()
    return found[0]


def _items(
    local: LocalNode, where: str, *arguments: str | int, order: str = "id", limit: int = -1
) -> list[Item]:
    sql = f"SELECT * FROM hl7_outbox o WHERE {where} ORDER BY {order} LIMIT {limit}"
    return [
        Item(
            id_,
            study,
            report,
            State(state),
            patient,
            msgspec.json.decode(problem, type=Message) if problem else NO_MESSAGE,
        )
        for id_, study, report, state, patient, problem in _tables(local).rows(sql, arguments)
    ]


def _tables(local: LocalNode) -> Database:
    local.private.ensure("hl7 outbox", _MIGRATIONS)
    return local.private
