"""Decides which studies are one person's, and remembers each study's pseudonym and date shift.

A Patient ID alone is not enough: two people get `UNKNOWN`, and one device leaves out the issuer. The table
holds keyed hashes and no IDs or names, since it outlives erased studies. Call `register` under the project's
lock.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from edgenode.archive.local_node import LocalNode
from edgenode.deid import pseudonyms
from edgenode.deid.attributes import dates
from edgenode.deid.attributes.words import words_of
from edgenode.deid.project.consent import hashed
from edgenode.deid.project.projects import Project
from edgenode.deid.project.tables import private
from edgenode.deid.pseudonyms import Subject
from edgenode.index.studies import Study

# What people type when they have no ID or name to give, as its letters and digits alone.
_PLACEHOLDER = re.compile(
    r"|(.)\1*|0?1234?5?6?7?8?9?0?|n[ao]|nil|none|null|no(id|name|number)|sinid|semid|s[ni]|tb[ad]|pending"
    r"|(unk|unknown|unidentified|anon|anonymous|anonym[eo]|anonimo|anonymi[sz]ed|test|demo|temp|emergency|urgent"
    r"|urgencia|trauma|patient|patientid|new|default|desconocid[oa]|desconhecid[oa]|inconnue?|unbekannt"
    r"|johndoe|janedoe|doejohn|doejane|неизвестн\w*|مجهول|male|female)+"
)
_ENROLLED = """
    SELECT e.trial_id FROM project_studies s JOIN project_enrolment e USING (project, patient)
    WHERE s.project = ?1 AND s.pseudonym = ?2 AND (e.site = s.site OR e.site = '' AND NOT EXISTS (
        SELECT 1 FROM project_studies WHERE project = ?1 AND patient = e.patient AND pseudonym != ?2))
    ORDER BY e.trial_id DESC"""
_OPTED_OUT = """
    SELECT 1 FROM project_studies s JOIN project_consent c USING (patient)
    WHERE s.project = ?1 AND s.pseudonym = ?2 AND c.opted_out AND c.project IN ('', ?1)
      AND (?3 OR c.site IN ('', s.site, 'issuer:' || s.issuer))"""


class Person(NamedTuple):
    """What a study says of its patient. `patient`, `name` and `born` are hashes, and empty if unknown."""

    patient: bytes
    site: str
    issuer: str
    name: bytes
    born: bytes
    sex: str

    def agrees(self, other: "Person") -> int:
        """Counts the details that are known and equal."""
        return sum(bool(a) and a == b for a, b in ((self.name, other.name), (self.born, other.born)))

    def contradicts(self, other: "Person") -> bool:
        """Whether two of name, birth date and sex differ. One may be a typing error, or a marriage."""
        return sum(bool(a and b) and a != b for a, b in zip(self[3:], other[3:], strict=True)) >= 2


def patient_of(project: Project, study: Study) -> pseudonyms.Patient:
    """Returns the ID from which a study's subject is derived, unless it joins or avoids another's."""
    issuer, patient_id = (study.attributes.get(keyword, "") for keyword in ("IssuerOfPatientID", "PatientID"))
    shared = project.profile.shared_patient_ids
    return pseudonyms.patient_of(study.site, issuer, patient_id, study.uid, shared_ids=shared)


def subject_of(local: LocalNode, project: Project, study: Study) -> Subject:
    sql = "SELECT pseudonym, shift FROM project_studies WHERE project = ? AND study = ?"
    row = private(local).one(sql, (project.name, study.key))
    return Subject(*row) if row else pseudonyms.subject_of(project.key, patient_of(project, study))


def trial_id_of(local: LocalNode, project: Project, subject: Subject) -> str | None:
    """Returns a subject's ID in the trial, which may be empty, or None if they are not enrolled.

    A listed Patient ID with no site enrols nobody while it belongs to two people.
    """
    row = private(local).one(_ENROLLED, (project.name, subject.pseudonym))
    return str(row[0]) if row else None


def has_opted_out(local: LocalNode, project: Project, subject: Subject) -> bool:
    """Whether a subject has opted out under any of their IDs, at any site."""
    arguments = (project.name, subject.pseudonym, project.profile.shared_patient_ids)
    return private(local).one(_OPTED_OUT, arguments) is not None


def related(local: LocalNode, project: Project, studies: Iterable[Study]) -> list[Study]:
    """Returns the studies that share a subject, or a real Patient ID, with any of these."""
    sql = """SELECT study FROM project_studies WHERE project = ?1 AND pseudonym IN (
                 SELECT ?2 UNION SELECT pseudonym FROM project_studies WHERE project = ?1 AND patient = ?3)"""
    asked = {
        (subject_of(local, project, one).pseudonym, None if has_no_id(one) else _person(local, one).patient)
        for one in studies
    }
    keys = {row[0] for pair in asked for row in private(local).rows(sql, (project.name, *pair))}
    return local.archive.index.studies.with_keys(sorted(keys)) if keys else []


def register(local: LocalNode, project: Project, studies: Iterable[Study]) -> list[Study]:
    """Gives each study its subject, and returns the studies that are new or whose patient changed."""
    sql = "SELECT * FROM project_studies WHERE project = ? AND study = ?"
    due = []
    for study in (study for study in studies if study.known and study.described):
        person, row = _person(local, study), private(local).one(sql, (project.name, study.key))
        if not row or person != tuple(row[field] for field in Person._fields):
            due.append((study, person, row))
    if not due:
        return []
    with private(local).write() as db:
        # Studies with an issuer go first, so that sites which share a key derive the same subject.
        for study, person, row in sorted(due, key=lambda one: not one[1].issuer):
            if row and row["fixed"] and (row["patient"], row["issuer"]) == (person.patient, person.issuer):
                subject, fixed = Subject(row["pseudonym"], row["shift"]), True
            else:
                subject, fixed = (not row and _released_as(local, project, study)) or _choose(
                    local, project, study, person
                )
            db.execute(
                "REPLACE INTO project_studies VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (project.name, study.key, *person, *subject, fixed),
            )
    return [study for study, _, _ in due]


def _released_as(local: LocalNode, project: Project, study: Study) -> tuple[Subject, bool] | None:
    """Returns the subject of copies that release 0.1.0 made, which must not change."""
    subject = pseudonyms.subject_of(project.key, patient_of(project, study))
    sql = "SELECT 1 FROM project_items WHERE project = ? AND study = ? AND pseudonym = ? AND copy IS NOT NULL"
    return (subject, True) if private(local).one(sql, (project.name, study.key, subject.pseudonym)) else None


def _choose(local: LocalNode, project: Project, study: Study, person: Person) -> tuple[Subject, bool]:
    """Returns a study's subject, and whether that holds when its name, birth date or sex is corrected."""
    has_id, db = not has_no_id(study), private(local)
    sql = """SELECT * FROM project_studies WHERE project = ? AND patient = ? AND study != ?
             AND (? OR name = ?) ORDER BY study"""
    rows = (
        db.rows(sql, (project.name, person.patient, study.key, has_id, person.name)) if person.patient else []
    )
    others = [(Person(*(row[field] for field in Person._fields)), row) for row in rows]
    same = [pair for pair in others if _is_same(project, person, pair[0], has_id=has_id)]
    if same:
        _, row = max(same, key=lambda pair: (person.agrees(pair[0]), person.issuer == pair[0].issuer))
        return Subject(row["pseudonym"], row["shift"]), has_id
    subject = pseudonyms.subject_of(project.key, patient_of(project, study))
    if has_id and all(row["pseudonym"] != subject.pseudonym for _, row in others):
        return subject, True
    return pseudonyms.subject_of(project.key, ("study", study.uid)), False


def _is_same(project: Project, a: Person, b: Person, *, has_id: bool) -> bool:
    """Whether two studies with one Patient ID are one person's."""
    if not has_id:
        return a.site == b.site and a.agrees(b) == 2
    if a.contradicts(b):
        return False
    if project.profile.shared_patient_ids or (a.issuer and a.issuer == b.issuer):
        return True
    if a.site != b.site or (a.issuer and b.issuer):
        return False
    # One lacks the issuer, and may be a visitor's disc. So the details must agree, not merely be missing.
    is_born_apart = bool(a.born and b.born) and a.born != b.born
    return a.issuer == b.issuer or (a.agrees(b) > 0 and not is_born_apart)


def _person(local: LocalNode, study: Study) -> Person:
    values = study.attributes
    patient_id, born = values.get("PatientID", ""), dates.read(values.get("PatientBirthDate", ""))
    name = words_of(" ".join(values.get("PatientName", "").partition("=")[0].split("^")[:2]))
    sex = values.get("PatientSex", "").upper()
    return Person(
        hashed(local, patient_id) if patient_id else b"",
        study.site,
        values.get("IssuerOfPatientID", ""),
        b"" if _PLACEHOLDER.fullmatch("".join(name)) else hashed(local, f"name {' '.join(sorted(name))}"),
        hashed(local, f"born {born}") if born else b"",
        sex if sex in ("M", "F") else "",
    )


def has_no_id(study: Study) -> bool:
    """Whether the Patient ID is empty, or a placeholder."""
    letters = "".join(words_of(study.attributes.get("PatientID", "")))
    # A small clinic's patients really are 7, 11 and 123. If two people share such an ID, their details tell.
    is_small_number = letters.isdecimal() and len(letters) < 5 and letters.strip("0")
    return not is_small_number and _PLACEHOLDER.fullmatch(letters[:64]) is not None
