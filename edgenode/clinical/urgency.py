"""Marks studies as urgent. A mark is a document, so it takes effect at every node that has the study."""

from collections.abc import Iterable

from edgenode.archive.archive import Archive
from edgenode.clinical import cases
from edgenode.index.studies import Study
from edgenode.model.errors import NotFound
from edgenode.model.scope import StudyTest


def set_urgent(archive: Archive, study: str, urgent: bool, by: str) -> None:
    archive.try_catch_up_index()
    if (found := archive.study(study)) is None:
        raise NotFound("This node does not know that study. Check its UID with `edgenode search`.")
    # Naming the reports that its author knew lets the mark reopen the case.
    reports = {"reports": uids} if (uids := cases.report_uids(archive, found)) else {}
    archive.write("mark", study, {"urgent": urgent, "by": by, **reports})


def mark_asked(archive: Archive) -> None:
    """Marks this site's studies whose DICOM attributes ask for it."""
    for study in archive.index.transfer_order.unmarked_urgent():
        set_urgent(archive, study, True, "DICOM priority")


def mark_matching(archive: Archive, studies: Iterable[Study], test: StudyTest) -> None:
    """Marks the studies that match as urgent. One that was ever marked is skipped, so that a person wins."""
    for study in studies:
        if study.described and test(study.facts) and not archive.index.documents.ids(study.key, "mark"):
            set_urgent(archive, study.key, True, "selector")
