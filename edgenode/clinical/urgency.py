"""Marks studies as urgent. A mark is a document, so it takes effect at every node that has the study."""

from collections.abc import Iterable

from edgenode.archive.archive import Archive
from edgenode.index.studies import Study, from_row
from edgenode.model.errors import NotFound
from edgenode.model.scope import StudyTest


def set_urgent(archive: Archive, study: str, urgent: bool, by: str) -> None:
    archive.try_catch_up_index()
    if archive.study(study) is None:
        raise NotFound("This node does not know that study. Check its UID with `edgenode search`.")
    archive.write("mark", study, {"urgent": urgent, "by": by})


def mark_asked(archive: Archive) -> None:
    """Marks this site's studies whose DICOM attributes ask for it."""
    sql = "SELECT key FROM asked_urgent a CROSS JOIN studies s ON s.id = a.study WHERE site = ?"
    for (study,) in archive.index.db.rows(sql, (archive.origin,)):
        set_urgent(archive, study, True, "DICOM priority")


def travelling(archive: Archive) -> list[Study]:
    """The studies of which some object has yet to reach a peer, or this node."""
    sql = """SELECT * FROM studies WHERE id IN (SELECT study FROM members WHERE owed > 0 UNION
             SELECT study FROM holders CROSS JOIN objects ON id = object WHERE wanted > 0)"""
    return [from_row(row) for row in archive.index.db.rows(sql)]


def mark_matching(archive: Archive, studies: Iterable[Study], test: StudyTest) -> None:
    """A study that was ever marked is left alone, so that no rule overturns a person's word."""
    sql = "SELECT 1 FROM documents WHERE study = ? AND kind = 'mark'"
    for study in studies:
        if study.described and test(study.facts) and not archive.index.db.one(sql, (study.id,)):
            set_urgent(archive, study.key, True, "selector")
