"""Keeps a project's list of instances in step with the clinical archive, and erases copies that left it.

This part is cheap and always runs first, so that a withdrawal never waits for copies to be made.
Call `scan_changes`, `reconcile`, `requeue`, `prune` and `repair` under the project's lock.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from edgenode.archive import removal, retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.deid import pseudonyms
from edgenode.deid.project import consent, projects, subjects
from edgenode.deid.project.projects import Project
from edgenode.deid.project.tables import locked, private
from edgenode.index.studies import MIXED_PATIENTS, Study
from edgenode.model import canonical
from edgenode.model.documents import study_key
from edgenode.model.message import N_, Message
from edgenode.model.scope import StudyTest, compile_scope
from edgenode.runtime import stored_messages

CHECKS_VERSION = 2
"""Raise this when the checks get stricter, and every released copy is checked again."""
STUDIES_AT_ONCE = 200
_DIGESTS_PER_RETRACTION = 2000
ABSENT = N_("Its bytes are not on this node")
TWO_PATIENTS = N_("The study has more than one Patient ID; correct it")
HELD_BACK = N_("It was held back at sign-off")
MODALITY = re.compile(r"[A-Z]{2,4}|RT[A-Z]{3,6}")


class State(StrEnum):
    QUEUED = "queued"
    ABSENT = "absent"
    RELEASED = "released"
    WITHHELD = "withheld"
    REFUSED = "refused"
    DELAYED = "delayed"
    """A recent scan, whose arrival would tell its true date."""
    UNSIGNED = "unsigned"
    """It has passed every check, and waits for sign-off."""


FLAGGED = f"state = '{State.RELEASED}' AND reviewable"
"""In SQL, the released items that failed a later check."""


@dataclass(frozen=True)
class Counts:
    """A project's counts of instances. `studies` and `patients` count those with a released instance."""

    released: int
    withheld: int
    pending: int
    refused: int
    studies: int
    patients: int
    reasons: dict[str, int]
    delayed: int = 0
    unsigned: int = 0
    flagged: int = 0
    """Among the released, those that failed a later check and wait for review."""

    @property
    def on_their_way(self) -> int:
        """How many more will be released with no review."""
        return self.pending + self.delayed + self.unsigned


def counts(local: LocalNode, name: str) -> Counts:
    catch_up(local, name)
    db = private(local)
    rows = db.rows(
        "SELECT state, reason, count(*) FROM project_items WHERE project = ? GROUP BY 1, 2 ORDER BY 3 DESC",
        (name,),
    )
    totals = {state: sum(row[2] for row in rows if row[0] == state) for state in State}
    ((studies, patients),) = db.rows(
        """SELECT count(DISTINCT copy_study), count(DISTINCT pseudonym) FROM project_items
           WHERE project = ? AND state = ?""",
        (name, State.RELEASED),
    )
    return Counts(
        released=totals[State.RELEASED],
        withheld=totals[State.WITHHELD],
        pending=totals[State.QUEUED] + totals[State.ABSENT],
        refused=totals[State.REFUSED],
        delayed=totals[State.DELAYED],
        unsigned=totals[State.UNSIGNED],
        flagged=sum(n for state, text, n in rows if state == State.RELEASED and text),
        studies=studies,
        patients=patients,
        reasons={text: n for state, text, n in rows if state in (State.WITHHELD, State.ABSENT)},
    )


def save_reason(local: LocalNode, reason: Message) -> str:
    """Keeps the code of a reason for withholding, and returns the text for the item's row."""
    return stored_messages.save(private(local), "withheld", reason)


def reason_of(local: LocalNode, text: str) -> Message:
    return stored_messages.load(private(local), "withheld", text)


def catch_up(local: LocalNode, name: str) -> None:
    projects.get(local, name)
    more = True
    while more:
        with locked(local, name):
            more = scan_changes(local, projects.get(local, name))


def scan_changes(local: LocalNode, project: Project) -> bool:
    """Reconciles one batch of the studies that changed. Returns True if there may be more."""
    clinical, db = local.archive, private(local)
    # An index that is being rebuilt lacks studies, and would seem to withdraw them.
    clinical.index.catch_up()
    epoch, after = db.rows("SELECT epoch, surveyed FROM projects WHERE name = ?", (project.name,))[0]
    now = clinical.index.epoch
    if epoch != now:
        after = 0
        _register_all(local, project)
        _drop_vanished(local, project)
    changed = clinical.changed_studies(after, STUDIES_AT_ONCE)
    concerned = [other for study in changed for other in consent.learn(local, study)]
    concerned += subjects.related(local, project, [*concerned, *subjects.register(local, project, changed)])
    reconcile(local, project, {study.key: study for study in (*changed, *concerned)}.values())
    if changed or epoch != now:
        position = changed[-1].changed if changed else 0
        db.execute(
            "UPDATE projects SET epoch = ?, surveyed = ? WHERE name = ?", (now, position, project.name)
        )
    return len(changed) == STUDIES_AT_ONCE


def request_full_scan(local: LocalNode, name: str) -> None:
    """Makes the next scan cover every study and every copy."""
    private(local).execute("UPDATE projects SET epoch = '' WHERE name = ?", (name,))


def reconcile(local: LocalNode, project: Project, studies: Iterable[Study]) -> None:
    """Updates the items of these studies, and erases the copies that no longer belong."""
    selects, studies = compile_scope(project.selector), list(studies)
    subjects.register(local, project, studies)
    for study in studies:
        if _list_instances(local, project, study, covers(local, project, selects, study)):
            prune(local, project.name, [copy_study(local, project, study)])


def covers(local: LocalNode, project: Project, selects: StudyTest, study: Study) -> bool:
    """Whether a study meets the filter and the cohort, and its subject takes part."""
    if not (study.known and study.described) or project.closed:
        return False
    if not (project.policy.cohort.includes(study) and selects(study.facts)):
        return False
    subject = subjects.subject_of(local, project, study)
    if project.policy.enrolled_only and subjects.trial_id_of(local, project, subject) is None:
        return False
    return not (
        consent.has_opted_out(local, project.name, study) or subjects.has_opted_out(local, project, subject)
    )


def modalities_of(study: Study) -> list[str]:
    """Returns a study's modalities, without anything else that a device put there."""
    return [modality for modality in study.modalities if MODALITY.fullmatch(modality)]


def copy_uid(project: Project, study: Study) -> str:
    return pseudonyms.replace_uid(project.key, study.uid, keep="uids" in project.profile.options)


def copy_study(local: LocalNode, project: Project, study: Study) -> str:
    return study_key(local.archive_for(project.name).origin, copy_uid(project, study))


def _list_instances(local: LocalNode, project: Project, study: Study, covered: bool) -> bool:
    """Updates one study's items. Returns True if the study has, or had, any."""
    sql = "SELECT * FROM project_items WHERE project = ? AND study = ?"
    rows = {row["digest"]: row for row in private(local).rows(sql, (project.name, study.key))}
    instances = retrieve.of_study(local.archive, study.key) if covered else []
    # Release 0.1.0 copied every version of an instance. Those copies stay until a person decides.
    older = {digest for digest, row in rows.items() if row["copy"] and row["found"] is None}
    instances = [instance for instance in instances if not instance.replaced or instance.digest in older]
    if not rows and not instances:
        return False
    subject = subjects.subject_of(local, project, study)
    pseudonym, trial_id = subject.pseudonym, subjects.trial_id_of(local, project, subject)
    mixed = MIXED_PATIENTS in study.flags
    basis = hashlib.sha256(
        canonical.encode([study.corrections, mixed, *filter(None, [trial_id])])
    ).hexdigest()[:16]
    key = copy_study(local, project, study)
    copies = _live_copies(local.archive_for(project.name), key, held=True)
    with private(local).write() as db:
        for instance in instances:
            row = rows.pop(instance.digest, None)
            copy = row["copy"] if row and row["pseudonym"] == pseudonym and not mixed else None
            if row and (row["pseudonym"], row["basis"]) == (pseudonym, basis):
                arrived = row["state"] == State.ABSENT and instance.held
                if not arrived and (copy is None or copy in copies):
                    continue
            state, reason = (State.QUEUED, "") if instance.held else (State.ABSENT, ABSENT)
            if mixed:
                state, reason = State.WITHHELD, TWO_PATIENTS
            db.execute(
                """INSERT INTO project_items
                       (project, study, digest, pseudonym, basis, state, reason, copy_study, copy)
                   VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9) ON CONFLICT DO UPDATE
                   SET (pseudonym, basis, state, reason, copy, reviewable, found)
                       = (?4, ?5, ?6, ?7, ?9, 0, NULL)""",
                (project.name, study.key, instance.digest, pseudonym, basis, state, reason, key, copy),
            )
        db.executemany("DELETE FROM project_items WHERE id = ?", [(row["id"],) for row in rows.values()])
    return True


def requeue(local: LocalNode, name: str, column: Literal["device", "digest"], value: str) -> list[str]:
    """Queues these items to be made again, and unlists their copies. Returns the studies to `prune`."""
    with private(local).write() as db:
        rows = db.execute(
            f"""UPDATE project_items SET state = ?, reason = '', copy = NULL, found = NULL, signed = 0
                WHERE project = ? AND {column} = ? AND reason != ? RETURNING copy_study""",
            (State.QUEUED, name, value, TWO_PATIENTS),
        )
        return sorted({row[0] for row in rows})


def retry(local: LocalNode, name: str, state: State, condition: str = "1", *arguments: str) -> None:
    """Queues the items in one state that meet an SQL condition. Their copies stay until they are replaced."""
    where = f"project = ? AND state = ? AND {condition}"
    if private(local).one(f"SELECT 1 FROM project_items WHERE {where}", (name, state, *arguments)):
        sql = f"UPDATE project_items SET state = ?, reason = '', found = NULL WHERE {where}"
        private(local).execute(sql, (State.QUEUED, name, state, *arguments))


def prune(local: LocalNode, name: str, keys: Sequence[str]) -> None:
    """Erases, here and downstream, the copies in these studies that no item names."""
    archive = local.archive_for(name)
    for key in keys:
        sql = "SELECT copy FROM project_items WHERE project = ? AND copy_study = ? AND copy IS NOT NULL"
        named = {row[0] for row in private(local).rows(sql, (name, key))}
        live = _live_copies(archive, key)
        stale = sorted(live - named)
        if stale and live.isdisjoint(named):
            archive.write("retraction", key, {"action": "erase"})
            continue
        for start in range(0, len(stale), _DIGESTS_PER_RETRACTION):
            digests = stale[start : start + _DIGESTS_PER_RETRACTION]
            archive.write("retraction", key, {"action": "erase", "digests": digests})
    removal.sweep(archive)


def _live_copies(archive: Archive, key: str, *, held: bool = False) -> set[str]:
    archive.index.catch_up()
    return {copy.digest for copy in retrieve.of_study(archive, key) if copy.held or not held}


def _register_all(local: LocalNode, project: Project) -> None:
    """Gives every study its subject before any is judged. Released ones go first, since theirs are fixed."""
    sql = "SELECT DISTINCT study FROM project_items WHERE project = ? AND copy IS NOT NULL"
    released = [row[0] for row in private(local).rows(sql, (project.name,))]
    for keys in (released, local.archive.index.studies.all_keys()):
        for start in range(0, len(keys), STUDIES_AT_ONCE):
            subjects.register(
                local, project, local.archive.index.studies.with_keys(keys[start : start + STUDIES_AT_ONCE])
            )


def _drop_vanished(local: LocalNode, project: Project) -> None:
    """Drops the items of erased studies after the index was rebuilt, since no change is listed for them."""
    db = private(local)
    for (key,) in db.rows("SELECT DISTINCT study FROM project_items WHERE project = ?", (project.name,)):
        if not local.archive.study(key):
            db.execute("DELETE FROM project_items WHERE project = ? AND study = ?", (project.name, key))
    repair(local, project)


def repair(local: LocalNode, project: Project) -> None:
    """Erases the copies that a power cut left unlisted, and queues those that a disk has lost."""
    db, copies = private(local), local.archive_for(project.name)
    copies.index.catch_up()
    stored = {study.key: (study.known, study.held) for study in copies.index.studies.scan()}
    sql = "SELECT copy_study, count(DISTINCT copy) FROM project_items WHERE project = ? GROUP BY 1"
    listed = {row[0]: (row[1], row[1]) for row in db.rows(sql, (project.name,)) if row[1]}
    differing = [key for key in stored.keys() | listed.keys() if stored.get(key) != listed.get(key)]
    prune(local, project.name, differing)
    for key in differing:
        sql = "SELECT DISTINCT study FROM project_items WHERE project = ? AND copy_study = ?"
        sources = (local.archive.study(row[0]) for row in db.rows(sql, (project.name, key)))
        reconcile(local, project, filter(None, sources))
