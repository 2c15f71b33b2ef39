"""What corrections, retractions and attachments have in common."""

from dataclasses import dataclass

import msgspec

from edgenode.archive.archive import Archive
from edgenode.index import feeds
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
    """A node that was only given a study to read would find its change refused by every other."""
    with archive.index.db.read() as db:
        is_given = db.execute("SELECT 1 FROM offers WHERE study = ?", (study.key,)).fetchone()
        return not is_given or any(study.site in rule.sites for rule in feeds.rules(db).values())


def get_editable_study(archive: Archive, key: str) -> Study:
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
    rows = archive.index.db.rows(
        """SELECT e.id, e.body FROM edits e WHERE e.id LIKE ?1 || ':%'
           AND (?2 IS NULL OR e.study = (SELECT id FROM studies WHERE key = ?2))""",
        (kind, key),
    )
    by_study: dict[str, list[Document]] = {}
    documents = (Document(id_, "", msgspec.json.decode(body)) for id_, body in rows)
    for document in sorted(documents, key=lambda one: (one.clock, one.origin, one.id)):
        by_study.setdefault(document.study, []).append(document)
    return by_study


def studies_of_patient(archive: Archive, key: str) -> list[str]:
    """The studies here that are about the same patient as this one, itself included."""
    archive.try_catch_up_index()
    # A study that holds two patients belongs to the one that it is listed under.
    study = get_study(archive, key)
    rows = archive.index.db.rows(
        """SELECT DISTINCT s.key FROM search_studies this JOIN search_studies other USING (patient)
           JOIN studies s ON s.id = other.study WHERE this.study = ?1 AND this.patient_id = ?2 AND s.known
           AND coalesce(s.corrections ->> 'PatientID', s.original ->> 'PatientID') = ?2""",
        (study.id, study.attributes.get("PatientID", "")),
    )
    return sorted({key, *(row[0] for row in rows)})
