"""Which patients have opted out of research: those who said so here, and at the sites below.

A site tells the nodes above it with a `consent` document on each of the patient's studies, so that a
patient need not know where projects are defined.
"""

import hmac
from itertools import product

from edgenode.archive.local_node import LocalNode
from edgenode.deid.project.tables import private
from edgenode.index.studies import Study
from edgenode.model.canonical import MAX_SAFE_INTEGER
from edgenode.model.documents import Document

KIND = "consent"
_SAVE = """INSERT INTO project_consent VALUES (?, ?, ?, ?, ?, ?)
           ON CONFLICT DO UPDATE SET turn = excluded.turn, opted_out = excluded.opted_out
           WHERE (excluded.turn, excluded.opted_out) > (turn, opted_out)"""


def has_opted_out(local: LocalNode, project: str, study: Study) -> bool:
    """An ID that was corrected counts in both spellings."""
    sql = """SELECT 1 FROM project_consent
             WHERE patient = ? AND site IN ('', ?) AND project IN ('', ?) AND opted_out"""
    return any(private(local).one(sql, (hashed(local, one), study.site, project)) for one in _ids(study))


def studies_of(local: LocalNode, patient_id: str, at: str = "") -> list[Study]:
    return local.archive.index.studies.with_patient_id(patient_id, at)


def record(local: LocalNode, patient_id: str, at: str, project: str, *, opted_out: bool) -> None:
    """Records what a patient says at this node. Opting in lifts every narrower opt-out too."""
    patient = hashed(local, patient_id)
    sites = {at, *(_issuer(study) or at for study in (studies_of(local, patient_id, at) if at else ()))}
    own = [] if project or at not in ("", local.name) else studies_of(local, patient_id, local.name)
    # The documents count too, in case this node's private data was restored from an old backup.
    said = [_parse_statement(document)[0] for study in own for document in _statements(local, study)]
    with private(local).write() as db:
        (last,) = db.execute("SELECT max(turn) FROM project_consent WHERE patient = ?", (patient,)).fetchone()
        turn = max([last or 0, *said]) + 1
        if not opted_out:
            db.execute(
                """UPDATE project_consent SET opted_out = 0
                   WHERE patient = ? AND teller = ? AND ? IN ('', site) AND ? IN ('', project)""",
                (patient, local.name, at, project),
            )
        db.executemany(_SAVE, [(patient, site, project, local.name, turn, opted_out) for site in sites])
    for study in own:
        _write_statement(local, study, always=not opted_out)


def announce(local: LocalNode) -> None:
    """Marks the new studies of patients who have opted out here, for a hub that lacks their older ones."""
    if not private(local).one("SELECT 1 FROM project_consent WHERE teller = ? AND opted_out", (local.name,)):
        return
    index = local.archive.index
    while changed := local.archive.changed_studies(index.cursor(KIND)):
        for study in changed:
            if study.site == local.name and study.known:
                _write_statement(local, study, always=False)
        index.set_cursor(KIND, changed[-1].changed)


def _write_statement(local: LocalNode, study: Study, *, always: bool) -> None:
    """Writes what holds for a study of this site's, unless its documents say so already."""
    opted_out = has_opted_out(local, "", study)
    if not (opted_out or always):
        return
    said = max(map(_parse_statement, _statements(local, study)), default=(0, False))
    if said[1] != opted_out or always:
        sql = "SELECT coalesce(max(turn), 0) FROM project_consent WHERE patient = ?"
        turns = [private(local).rows(sql, (hashed(local, one),))[0][0] for one in _ids(study)]
        local.archive.write(KIND, study.key, {"research": not opted_out, "turn": max([said[0] + 1, *turns])})


def learn(local: LocalNode, study: Study) -> list[Study]:
    """Takes in what the study's own site says of its patient, and returns the studies that this concerns."""
    statements = _statements(local, study) if study.site != local.name else []
    if not statements:
        return []
    turn, opted_out = max(map(_parse_statement, statements))
    with private(local).write() as db:
        for patient_id, site in product(_ids(study), {study.site, _issuer(study) or study.site}):
            db.execute(_SAVE, (hashed(local, patient_id), site, "", study.site, turn, opted_out))
    return [other for patient_id in _ids(study) for other in studies_of(local, patient_id, study.site)]


def _statements(local: LocalNode, study: Study) -> list[Document]:
    return [
        document for document in local.archive.documents(study.key, KIND) if document.origin == study.site
    ]


def _parse_statement(document: Document) -> tuple[int, bool]:
    """The turn, and whether the patient is out. What is not plainly a yes is a no."""
    turn = document.body.get("turn")
    is_sound = isinstance(turn, int) and 0 <= turn < MAX_SAFE_INTEGER
    return document.body["turn"] if is_sound else 0, document.body.get("research") is not True


def _issuer(study: Study) -> str:
    """Returns the issuer in the form of a site, so that an opt-out holds wherever the ID does."""
    issuer = study.attributes.get("IssuerOfPatientID", "")
    return issuer and f"issuer:{issuer}"


def _ids(study: Study) -> set[str]:
    return {attributes.get("PatientID", "") for attributes in (study.original, study.corrections)} - {""}


def hashed(local: LocalNode, patient_id: str) -> bytes:
    """Returns an ID as the tables hold it. They outlive erased studies, so they hold none in the clear."""
    return hmac.digest(local.secret("consent"), patient_id.encode("utf-8", "replace"), "sha256")
