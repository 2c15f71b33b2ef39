"""The coordinator's work on subjects: enrolment, opt-out lists, merging and splitting.

Nothing here returns an identity, apart from the key table.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid import pseudonyms
from edgenode.deid.attributes import dates
from edgenode.deid.project import consent, ledger, projects, subjects
from edgenode.deid.project.id_lists import Listed
from edgenode.deid.project.ledger import State
from edgenode.deid.project.projects import Project
from edgenode.deid.project.subjects import Person
from edgenode.deid.project.tables import locked, private
from edgenode.deid.pseudonyms import Subject
from edgenode.index.studies import Study
from edgenode.model.errors import BadCall, BadConfig, NotFound
from edgenode.storage.sqlite import Connection, Row

KEY_COLUMNS = ("pseudonym", "trial_id", "site", "IssuerOfPatientID", "PatientID", "shift_days")
_MOVE = "UPDATE project_studies SET pseudonym = ?, shift = ?, fixed = 1 WHERE project = ?"
# A delayed study is left out, since its appearance would tell the date of the scan.
_SHOWN = f"""SELECT * FROM project_studies s WHERE project = ? AND EXISTS (
                 SELECT 1 FROM project_items WHERE project = s.project AND study = s.study
                 AND (state IN ('{State.RELEASED}', '{State.UNSIGNED}') OR reviewable))
             ORDER BY pseudonym, study"""


class Outcome(NamedTuple):
    """What a list did. Both lists are of line numbers."""

    listed: int
    unknown: list[int]
    """No study here has these IDs yet."""
    ambiguous: list[int]
    """These IDs belong to several people. All of them are opted out, and none is enrolled."""


class Visit(NamedTuple):
    """A study as its copies show it."""

    uid: str
    date: str
    modalities: list[str]


@dataclass(frozen=True)
class Entry:
    pseudonym: str
    trial_id: str
    sex: str
    visits: list[Visit]
    is_mixed: bool
    """Its studies differ in two of name, birth date and sex, so it may be two people."""


def listing(local: LocalNode, name: str, after: str = "", limit: int | None = None) -> list[Entry]:
    """Returns the subjects whose pseudonyms follow `after`, in order."""
    ledger.catch_up(local, name)
    project = projects.get(local, name)
    grouped = [(one, rows) for one, rows in _shown(local, name).items() if one.pseudonym > after]
    return [_entry(local, project, subject, rows) for subject, rows in grouped[:limit]]


def enrolled(local: LocalNode, name: str) -> int:
    return int(private(local).rows("SELECT count(*) FROM project_enrolment WHERE project = ?", (name,))[0][0])


def enrol(local: LocalNode, name: str, listed: Sequence[Listed], *, by: Actor) -> Outcome:
    """Adds patients to the enrolment list, or changes their trial IDs. An opt-out still holds."""
    matches = _matches(local, name, listed)
    with _changing(local, name, by, f"enrolled a list of {len(listed)}") as db:
        for one, studies in matches:
            ids = {study.attributes["PatientID"] for study in studies}
            patient = consent.hashed(local, ids.pop() if len(ids) == 1 else one.patient_id)
            sql = "SELECT 1 FROM project_enrolment WHERE project = ? AND trial_id = ? AND patient != ?"
            if one.trial_id and db.execute(sql, (name, one.trial_id, patient)).fetchone():
                raise BadConfig(
                    "Line {line}: another patient has this trial ID. Nobody was enrolled.", line=one.line
                )
            db.execute(
                """INSERT INTO project_enrolment VALUES (?, ?, ?, ?)
                   ON CONFLICT DO UPDATE SET trial_id = excluded.trial_id WHERE excluded.trial_id != ''""",
                (name, patient, one.site, one.trial_id),
            )
    return _outcome(local, name, matches)


def opt_out(local: LocalNode, name: str, listed: Sequence[Listed], *, by: Actor) -> Outcome:
    """Keeps the listed patients out of this project, and withdraws their copies.

    A line that is no known Patient ID may be a trial ID or a pseudonym, which is all that a coordinator sees.
    """
    matches, project = _matches(local, name, listed), projects.get(local, name)
    by_alias = _studies_by_alias(local, project) if any(not studies for _, studies in matches) else {}
    aliased = {one.line: by_alias.get(one.patient_id.upper(), []) for one, studies in matches if not studies}
    with _changing(local, name, by, f"opted out a list of {len(listed)}"):
        for one, studies in matches:
            for patient_id in {one.patient_id, *(study.attributes["PatientID"] for study in studies)}:
                consent.record(local, patient_id, one.site, name, opted_out=True)
            for study in aliased.get(one.line, ()):
                consent.record(local, study.attributes["PatientID"], study.site, name, opted_out=True)
    return _outcome(local, name, [(one, studies or aliased[one.line]) for one, studies in matches])


def merge(local: LocalNode, name: str, pseudonym: str, into: str, *, by: Actor) -> None:
    """Gives one subject's studies the pseudonym and date shift of another. Their copies are replaced."""
    project = projects.get(local, name)
    source, target = (_named(local, project, one) for one in (pseudonym, into))
    if source == target:
        raise BadCall("Name two different subjects.")
    with _changing(local, name, by, f"merged {source.pseudonym} into {target.pseudonym}") as db:
        db.execute(f"{_MOVE} AND pseudonym = ?", (*target, name, source.pseudonym))


def split(local: LocalNode, name: str, copy_uids: Sequence[str], *, by: Actor) -> str:
    """Moves some studies of one subject, named by their copies' UIDs, to a new subject, and returns that."""
    ledger.catch_up(local, name)
    project, uids = projects.get(local, name), {uid.strip() for uid in copy_uids}
    for subject, rows in _shown(local, name).items():
        studies = local.archive.index.studies.with_keys([row["study"] for row in rows])
        chosen = sorted(study.key for study in studies if ledger.copy_uid(project, study) in uids)
        if chosen and len(uids) <= len(chosen) < len(studies):
            new = pseudonyms.subject_of(project.key, ("split", f"{subject.pseudonym} {chosen[0]}"))
            with _changing(local, name, by, f"split {new.pseudonym} from {subject.pseudonym}") as db:
                db.executemany(f"{_MOVE} AND study = ?", [(*new, name, key) for key in chosen])
            return new.pseudonym
    raise BadCall("Choose some of one subject's studies, but not all.")


def key_table(local: LocalNode, name: str, reason: str, *, by: Actor) -> list[tuple[str | int, ...]]:
    """Returns `KEY_COLUMNS` for each Patient ID in the project. It re-identifies all, and is audited."""
    if not reason.strip():
        raise BadCall("Give the reason for re-identifying. It goes in the audit trail.")
    ledger.catch_up(local, name)
    project, table, keys = projects.get(local, name), set[tuple[str | int, ...]](), list[str]()
    is_shifted = "modified-dates" in project.profile.options
    for subject, rows in _shown(local, name).items():
        trial_id = subjects.trial_id_of(local, project, subject) or ""
        for study in local.archive.index.studies.with_keys([row["study"] for row in rows]):
            ids = (study.attributes.get(keyword, "") for keyword in KEY_COLUMNS[3:5])
            table.add((subject.pseudonym, trial_id, study.site, *ids, subject.shift_days * is_shifted))
            keys.append(study.key)
    projects.audited(local, by, "reidentify", f"key table of project {name}: {reason.strip()}", *keys)
    return sorted(table)


@contextmanager
def _changing(local: LocalNode, name: str, by: Actor, detail: str) -> Iterator[Connection]:
    """Makes a change in one transaction, audits it, and then withdraws the copies that no longer fit."""
    with locked(local, name), private(local).write() as db:
        yield db
        projects.audited(local, by, "configure", f"project {name}: {detail}")
        ledger.request_full_scan(local, name)
    ledger.catch_up(local, name)
    local.wakeup.notify()


def _shown(local: LocalNode, name: str) -> dict[Subject, list[Row]]:
    grouped = defaultdict(list)
    for row in private(local).rows(_SHOWN, (name,)):
        grouped[Subject(row["pseudonym"], row["shift"])].append(row)
    return grouped


def _named(local: LocalNode, project: Project, text: str) -> Subject:
    ledger.catch_up(local, project.name)
    wanted = text.strip().rstrip("^").upper()
    for subject in _shown(local, project.name) if wanted else ():
        if wanted in (subject.pseudonym, (subjects.trial_id_of(local, project, subject) or "").upper()):
            return subject
    raise NotFound("No subject of this project has that pseudonym or trial ID.")


def _studies_by_alias(local: LocalNode, project: Project) -> dict[str, list[Study]]:
    """Returns the studies that have a real Patient ID, by their subject's pseudonym and trial ID."""
    found = defaultdict(list)
    for study in local.archive.index.studies.scan():
        if not subjects.has_no_id(study):
            subject = subjects.subject_of(local, project, study)
            for alias in (subject.pseudonym, subjects.trial_id_of(local, project, subject) or ""):
                found[alias.upper()].append(study)
    return found


def _entry(local: LocalNode, project: Project, subject: Subject, rows: list[Row]) -> Entry:
    people = {Person(*(row[field] for field in Person._fields)) for row in rows}
    studies = local.archive.index.studies.with_keys([row["study"] for row in rows])
    options = project.profile.options
    shift = subject.shift_days if "modified-dates" in options else 0 if "full-dates" in options else None
    visits = [
        Visit(
            ledger.copy_uid(project, study),
            "" if shift is None else dates.shifted("DA", study.attributes.get("StudyDate", ""), shift) or "",
            ledger.modalities_of(study),
        )
        for study in studies
    ]
    return Entry(
        subject.pseudonym,
        subjects.trial_id_of(local, project, subject) or "",
        "/".join(sorted({one.sex for one in people} - {""})) if "patient-characteristics" in options else "",
        sorted(visits, key=lambda visit: visit.date),
        any(a.contradicts(b) for a in people for b in people),
    )


def _matches(local: LocalNode, name: str, listed: Sequence[Listed]) -> list[tuple[Listed, list[Study]]]:
    """Finds each line's studies. An ID that is not found exactly may have lost its zeros or its capitals."""
    ledger.catch_up(local, name)
    known, sites = defaultdict(list), {local.name.lower(): local.name}
    for study in local.archive.index.studies.scan():
        sites[study.site.lower()] = study.site
        if patient_id := study.attributes.get("PatientID"):
            known[patient_id.lstrip("0").casefold()].append(study)
    matches = []
    for one in listed:
        if one.site and one.site.lower() not in sites:
            raise BadConfig(
                "Line {line}: no study here comes from that site. Use the node's name, or leave it empty.",
                line=one.line,
            )
        site = sites.get(one.site.lower(), "")
        alike = [s for s in known.get(one.patient_id.lstrip("0").casefold(), ()) if site in ("", s.site)]
        exact = [study for study in alike if study.attributes["PatientID"] == one.patient_id]
        matches.append((one._replace(site=site), exact or alike))
    return matches


def _outcome(local: LocalNode, name: str, matches: list[tuple[Listed, list[Study]]]) -> Outcome:
    project = projects.get(local, name)
    people = {one.line: {subjects.subject_of(local, project, s) for s in studies} for one, studies in matches}
    unknown = [line for line, found in people.items() if not found]
    return Outcome(len(matches), unknown, [line for line, found in people.items() if len(found) > 1])
