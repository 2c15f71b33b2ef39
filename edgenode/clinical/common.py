"""What corrections, retractions and attachments have in common."""

from dataclasses import dataclass

from edgenode.archive.archive import Archive
from edgenode.index.studies import Study
from edgenode.model.documents import Document
from edgenode.model.errors import BadCall, NotFound, Refused

MAX_REASON_CHARS = 500


@dataclass(frozen=True)
class Actor:
    name: str
    protocol: str
    """As the audit trail has it: `cli`, `console`, ..."""


def get_study(archive: Archive, key: str) -> Study:
    if study := archive.study(key):
        return study
    raise NotFound("This node knows no such study.")


def can_change(archive: Archive, study: Study) -> bool:
    """Whether this node may correct or retract a study: it is the study's site, or above it."""
    is_given = archive.index.feeds.offering(study.key)
    return not is_given or any(study.site in rule.sites for rule in archive.index.feeds.rules().values())


def get_editable_study(archive: Archive, key: str) -> Study:
    """The study, if this node may change it. Raises `Refused` otherwise."""
    archive.try_catch_up_index()
    study = get_study(archive, key)
    if not can_change(archive, study):
        raise Refused(
            "This study can be changed only at {site} or a hub above it. Send them a note.", site=study.site
        )
    return study


def checked_reason(reason: str) -> str:
    if not 0 < len(reason.strip()) <= MAX_REASON_CHARS:
        raise BadCall("Give a reason, of at most {limit} characters.", limit=MAX_REASON_CHARS)
    return reason.strip()


def edits_of(archive: Archive, kind: str, key: str | None = None) -> dict[str, list[Document]]:
    """The documents of one kind of edit, by study, in the order in which they count."""
    by_study: dict[str, list[Document]] = {}
    documents = archive.index.documents.edits(kind, key)
    for document in sorted(documents, key=lambda one: (one.clock, one.origin, one.id)):
        by_study.setdefault(document.study, []).append(document)
    return by_study


def studies_of_patient(archive: Archive, key: str) -> list[str]:
    """The studies here that are about the same patient as this one, itself included."""
    archive.try_catch_up_index()
    return sorted({key, *archive.index.studies.keys_of_patient(get_study(archive, key))})
