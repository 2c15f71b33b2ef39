"""Retention periods: retracts the studies that have outlived them, once a person has seen which and agreed.

Every doubt keeps a study. What is retracted can be restored during its grace, which counts running time.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import islice

import msgspec

from edgenode.archive import legal_holds
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import common, retractions
from edgenode.clinical.common import Actor
from edgenode.index.studies import Study
from edgenode.model import typed
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.message import message
from edgenode.model.plan import Plan
from edgenode.runtime import audit
from edgenode.settings.retraction import RetractionSettings
from edgenode.storage.sqlite import Database

ALARM = "retention"
REASON = "Its retention period has ended"
MAX_YEARS = 150
# A longer step of the clock may be a fault, so a person is asked.
_MOST_DAYS_UNSEEN = 14
# No node ran before this, so an earlier time of arrival came from a wrong clock.
_FIRST_YEAR = 2025
_AT_ONCE = 500
_NOT_IMAGING = frozenset({"SR", "PR", "KO", "DOC"})
_MIGRATIONS = (
    """CREATE TABLE retention_periods (
           modality TEXT PRIMARY KEY, years INTEGER NOT NULL, until_age INTEGER NOT NULL);
       CREATE TABLE retention_state (today TEXT NOT NULL);""",
)


class Period(msgspec.Struct, frozen=True):
    modality: str
    """Empty for every modality that has no period of its own."""
    years: int
    until_age: int = 0
    """A study is also kept until its patient is this old."""


def periods(local: LocalNode) -> list[Period]:
    return [Period(*row) for row in _tables(local).rows("SELECT * FROM retention_periods ORDER BY modality")]


def set_period(local: LocalNode, period: Period, by: Actor) -> None:
    """Adds or replaces a period. Any change stops retention, until a person has seen what it would remove."""
    modality = period.modality.strip().upper()
    if modality not in ("", *typed.MODALITIES):
        raise BadCall(
            "{modality} is not a modality. Write one such as CT, CR or US.", modality=repr(modality[:16])
        )
    if not (1 <= period.years <= MAX_YEARS and 0 <= period.until_age <= MAX_YEARS):
        raise BadCall("Give whole years, from 1 to {most}.", most=MAX_YEARS)
    stop(local, by)
    local.private.execute(
        "REPLACE INTO retention_periods VALUES (?, ?, ?)", (modality, period.years, period.until_age)
    )
    _audit(local, by, f"retention of {modality or 'any'}: {period.years} years, until age {period.until_age}")


def remove_period(local: LocalNode, modality: str, by: Actor) -> None:
    if (modality := modality.strip().upper()) not in {one.modality for one in periods(local)}:
        raise NotFound("There is no such retention period.")
    stop(local, by)
    local.private.execute("DELETE FROM retention_periods WHERE modality = ?", (modality,))
    _audit(local, by, f"retention of {modality or 'any'} removed")


def is_started(local: LocalNode) -> bool:
    return _last_day(local) is not None


def in_force(local: LocalNode) -> tuple[date | None, list[Period]]:
    """All but the date that decides what is due."""
    return _last_day(local), periods(local)


def plan(local: LocalNode, today: date) -> Plan:
    due = {study.key: study.known for study in _due(local, today)}
    grace = f"{local.config.get(RetractionSettings).grace_days:g}"
    lines = [
        message(
            "This computer says that today is {day}. Go on only if that is right.", day=today.isoformat()
        ),
        message(
            "A study whose period has ended is hidden at every linked site. After {days} days it is erased "
            "there for good.",
            days=grace,
        ),
        message("Studies whose period has ended: {count}.", count=len(due)),
    ]
    return Plan(lines, due)


def start(local: LocalNode, today: date, by: Actor) -> None:
    """`today` is the date that the person was shown, and so vouches for."""
    if not periods(local):
        raise BadCall("There is no retention period. Add one first.")
    _set_day(local, today)
    local.alarms.clear(ALARM)
    _audit(local, by, f"retention started on {today}")
    local.wakeup.notify()


def stop(local: LocalNode, by: Actor) -> None:
    if _tables(local).execute("DELETE FROM retention_state"):
        _audit(local, by, "retention stopped")
    local.alarms.clear(ALARM)


def apply(local: LocalNode, today: date) -> int:
    """Retracts some of the studies that are due, and returns how many. The running node calls it."""
    if (last := _last_day(local)) is None:
        return 0
    if today - last > timedelta(days=_MOST_DAYS_UNSEEN):
        alarm = message(
            "Retention has paused, since the date jumped from {last} to {day}. Check the clock, and start "
            "it again.",
            last=last.isoformat(),
            day=today.isoformat(),
        )
        local.alarms.set(ALARM, alarm)
        return 0
    local.alarms.clear(ALARM)
    if today > last:
        local.private.execute("UPDATE retention_state SET today = ?", (today.isoformat(),))
    due = list(islice(_due(local, today), _AT_ONCE))
    for study in due:
        retractions.retract(local, study.key, retractions.THIS_NODE, REASON)
    return len(due)


def _due(local: LocalNode, today: date) -> Iterator[Study]:
    archive, by_modality = local.archive, {one.modality: one for one in periods(local)}
    archive.index.catch_up()
    for study in archive.index.studies.scan() if by_modality else ():
        made = typed.day(study.attributes.get("StudyDate", ""))
        if not (made and _has_ended(by_modality, study.modalities, study.attributes, made, today)):
            continue
        # A machine's clock may be years behind, so the day of arrival counts too, unless it was old by then.
        arrived = typed.day(study.began[:10])
        is_old = archive.index.cases.is_history(study) or (
            arrived
            and arrived.year >= _FIRST_YEAR
            and _has_ended(by_modality, study.modalities, study.attributes, arrived, today)
        )
        if is_old and common.can_change(archive, study) and not _is_still_needed(local, study):
            yield study


def _has_ended(
    by_modality: Mapping[str, Period],
    modalities: Sequence[str],
    about: Mapping[str, str],
    since: date,
    today: date,
) -> bool:
    """Whether the longest period of a study's modalities has ended. A modality with none is kept for ever."""
    born = typed.day(about.get("PatientBirthDate", ""))
    for modality in set(modalities) - _NOT_IMAGING or set(modalities) or {""}:
        period = by_modality.get(modality) or by_modality.get("")
        if not period or typed.age_on(since, today) < period.years:
            return False
        # With no date of birth, the patient may have been born on the day of the study.
        if typed.age_on(born if born and born.year > 1900 else since, today) < period.until_age:
            return False
    return True


def _is_still_needed(local: LocalNode, study: Study) -> bool:
    """Whether it is under a legal hold, has a critical result that nobody saw, or was restored by a
    person.
    """
    archive = local.archive
    case, edits = archive.index.cases.get(study), archive.index.documents.edits("retraction", study.key)
    was_restored = any(one.body.get("action") == "restore" for one in edits)
    return was_restored or bool(case and case.critical) or bool(legal_holds.of_study(archive, study.key))


def _last_day(local: LocalNode) -> date | None:
    row = _tables(local).one("SELECT today FROM retention_state")
    return date.fromisoformat(row[0]) if row else None


def _set_day(local: LocalNode, today: date) -> None:
    with _tables(local).write() as db:
        db.execute("DELETE FROM retention_state")
        db.execute("INSERT INTO retention_state VALUES (?)", (today.isoformat(),))


def _audit(local: LocalNode, by: Actor, detail: str) -> None:
    audit.record(local.private, by.name, "configure", by.protocol, detail=detail)


def _tables(local: LocalNode) -> Database:
    local.private.ensure("retention", _MIGRATIONS)
    return local.private
