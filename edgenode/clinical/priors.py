"""Finds a patient's earlier studies, also from other clinics, and keeps the links that people make."""

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor, get_editable_study, studies_of_patient
from edgenode.index.studies import MIXED_PATIENTS, Study
from edgenode.model.case import identity_of
from edgenode.model.errors import BadCall
from edgenode.runtime import audit
from edgenode.storage.sqlite import Database

# A link names two studies and who their patients were, so a correction to another patient ends it.
_MIGRATIONS = (
    """CREATE TABLE patient_links (
           study TEXT, identity TEXT NOT NULL, other TEXT, other_identity TEXT NOT NULL,
           PRIMARY KEY (study, other));""",
)


def link(local: LocalNode, key: str, other_key: str, by: Actor) -> None:
    """Records that two studies' patients are one person. Each keeps the ID that its clinic gave."""
    one, other = (get_editable_study(local.archive, each) for each in (key, other_key))
    if other.key in studies_of_patient(local.archive, key):
        raise BadCall("These two studies are about the same patient already.")
    audit.record(
        local.private, by.name, "share", by.protocol, studies=[key, other_key], detail="patients linked"
    )
    with _table(local).write() as db:
        for first, second in ((one, other), (other, one)):
            values = (first.key, identity_of(first.attributes), second.key, identity_of(second.attributes))
            db.execute("REPLACE INTO patient_links VALUES (?, ?, ?, ?)", values)
    local.wakeup.notify()


def unlink(local: LocalNode, key: str, other_key: str, by: Actor) -> None:
    """Ends every link between the patients of two studies."""
    ones, others = (studies_of_patient(local.archive, each) for each in (key, other_key))
    audit.record(
        local.private, by.name, "share", by.protocol, studies=[key, other_key], detail="patients unlinked"
    )
    with _table(local).write() as db:
        sql = "DELETE FROM patient_links WHERE (study, other) IN (VALUES (?1, ?2), (?2, ?1))"
        db.executemany(sql, [(one, other) for one in ones for other in others])
    local.wakeup.notify()


def all_links(local: LocalNode) -> list[tuple[str, ...]]:
    return [tuple(row) for row in _table(local).rows("SELECT * FROM patient_links ORDER BY study, other")]


def linked_to(local: LocalNode, study: Study) -> list[Study]:
    """One study of each patient that a person has linked to this study's patient."""
    archive, found = local.archive, []
    for own in archive.index.studies.with_keys(archive.index.studies.keys_of_patient(study) or [study.key]):
        sql = "SELECT other, other_identity FROM patient_links WHERE study = ? AND identity = ?"
        for key, identity in _table(local).rows(sql, (own.key, identity_of(own.attributes))):
            if (other := archive.study(key)) and other.known and identity_of(other.attributes) == identity:
                found.append(other)
    return found


def others_of(local: LocalNode, study: Study) -> list[Study]:
    """The patient's other studies on this node, newest first: by ID, by a link, or as a hub lists them."""
    archive = local.archive
    case = archive.index.cases.get(study)
    handles = [handle for listed in (case.priors if case else ()) for handle in listed.studies]
    found = [*_of_person(local, study), *(row.study for row in archive.index.cases.with_handles(handles))]
    return sorted({one.key: one for one in found}.values(), key=_when, reverse=True)


def to_share(local: LocalNode, study: Study, limit: int) -> list[Study]:
    """The latest earlier studies that are surely this patient's, and so may go to its readers."""
    if MIXED_PATIENTS in study.flags:
        return []
    found = [one for one in _of_person(local, study) if MIXED_PATIENTS not in one.flags]
    earlier = (one for one in found if _when(one) <= _when(study) or not _when(study)[0])
    return sorted(earlier, key=_when, reverse=True)[:limit]


def _of_person(local: LocalNode, study: Study) -> list[Study]:
    linked = linked_to(local, study)
    found = (one for each in (study, *linked) for one in _with_same_id(local.archive, each))
    return [one for one in {one.key: one for one in (*found, *linked)}.values() if one.key != study.key]


def _with_same_id(archive: Archive, study: Study) -> list[Study]:
    """Machines come with a default issuer, so at another site the ID counts only if the birth date fits."""
    same = archive.index.studies.with_keys(archive.index.studies.keys_of_patient(study))
    born = study.attributes.get("PatientBirthDate", "")
    return [
        one
        for one in same
        if one.site == study.site or not born or one.attributes.get("PatientBirthDate", born) in ("", born)
    ]


def _when(study: Study) -> tuple[str, str]:
    return study.attributes.get("StudyDate", ""), study.attributes.get("StudyTime", "")


def _table(local: LocalNode) -> Database:
    local.private.ensure("patient links", _MIGRATIONS)
    return local.private
