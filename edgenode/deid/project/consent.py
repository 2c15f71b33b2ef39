"""Which patients have opted out of research: those who said so here, and at other sites.

A site tells the nodes above it with a `consent` document on each of the patient's studies. A hub relays that
with a document of its own on the patient's studies from other sites. So a patient need not know where
projects are defined. What was relayed is obeyed and never passed on, or it could not be lifted again.
"""

import hmac
from itertools import product

from edgenode.archive.local_node import LocalNode
from edgenode.deid.project.tables import private
from edgenode.index.studies import Study
from edgenode.model.canonical import MAX_SAFE_INTEGER
from edgenode.model.documents import Document
from edgenode.settings.node import NodeSettings

KIND = "consent"
_RELAYED = "relayed:"
"""Goes before the name of a teller that only passes on what others said."""
_SAVE = """INSERT INTO project_consent VALUES (?, ?, ?, ?, ?, ?)
           ON CONFLICT DO UPDATE SET turn = excluded.turn, opted_out = excluded.opted_out
           WHERE (excluded.turn, excluded.opted_out) > (turn, opted_out)"""


def has_opted_out(local: LocalNode, project: str, study: Study) -> bool:
    """An ID that was corrected counts in both spellings."""
    sql = """SELECT 1 FROM project_consent
             WHERE patient = ? AND site IN ('', ?, ?) AND project IN ('', ?) AND opted_out"""
    where = study.site, _issuer(study), project
    return any(private(local).one(sql, (hashed(local, one), *where)) for one in _ids(study))


def studies_of(local: LocalNode, patient_id: str, at: str = "") -> list[Study]:
    return local.archive.index.studies.with_patient_id(patient_id, at)


def record(local: LocalNode, patient_id: str, at: str, project: str, *, opted_out: bool) -> None:
    """Records what a patient says at this node. Opting in lifts every narrower opt-out too."""
    patient = hashed(local, patient_id)
    sites = {at, *(_issuer(study) or at for study in (studies_of(local, patient_id, at) if at else ()))}
    own = [] if project or at not in ("", local.name) else studies_of(local, patient_id, local.name)
    # The documents count too, in case this node's private data was restored from an old backup.
    said = [_last_statement(local, study, local.name)[0] for study in own]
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
    if not project:
        _relay(local, studies_of(local, patient_id))


def announce(local: LocalNode) -> None:
    """Marks the new studies of patients who have opted out: a site's own, and at a hub those of others."""
    sql = "SELECT 1 FROM project_consent WHERE teller = ? AND opted_out"
    if not (_is_hub(local) or private(local).one(sql, (local.name,))):
        return
    index = local.archive.index
    while changed := local.archive.changed_studies(index.cursor(KIND)):
        for study in (study for study in changed if study.known):
            if study.site == local.name:
                _write_statement(local, study, always=False)
            else:
                _take_in(local, study)
        _relay(local, changed)
        index.set_cursor(KIND, changed[-1].changed)


def learn(local: LocalNode, study: Study) -> list[Study]:
    """Takes in what other nodes say of a study's patient, and returns the studies that this concerns."""
    if not _take_in(local, study):
        return []
    return [other for patient_id in _ids(study) for other in studies_of(local, patient_id, study.site)]


def _take_in(local: LocalNode, study: Study) -> bool:
    """Saves each other node's last statement on a study, and returns whether there is any."""
    rows = []
    for origin in {document.origin for document in local.archive.documents(study.key, KIND)} - {local.name}:
        said, place = _last_statement(local, study, origin), _issuer(study) or study.site
        teller, sites = (
            (origin, {study.site, place}) if origin == study.site else (_RELAYED + origin, {place})
        )
        rows += [(hashed(local, one), site, "", teller, *said) for one, site in product(_ids(study), sites)]
    if rows:
        with private(local).write() as db:
            is_news = db.executemany(_SAVE, rows).rowcount > 0
        if is_news:
            _relay(local, [other for one in _ids(study) for other in studies_of(local, one)])
    return bool(rows)


def _write_statement(local: LocalNode, study: Study, *, always: bool) -> None:
    """Writes what the patient said here on a study of this site's, unless its documents say so already."""
    choices = _choices(local, study)
    opted_out = any(out for teller, _, out in choices if teller == local.name)
    if not (opted_out or always):
        return
    turn, said = _last_statement(local, study, local.name)
    if said != opted_out or always:
        turn = max([turn + 1, *(turn for teller, turn, _ in choices if teller == local.name)])
        local.archive.write(KIND, study.key, {"research": not opted_out, "turn": turn})


def _relay(local: LocalNode, studies: list[Study]) -> None:
    """At a hub, tells the site of each study what its patient has said anywhere else."""
    if not _is_hub(local):
        return
    for study in (study for study in studies if study.known and study.site != local.name):
        choices = [one for one in _choices(local, study) if one[0] != study.site]
        if not choices:
            continue
        opted_out, (turn, said) = any(out for _, _, out in choices), _last_statement(local, study, local.name)
        if said != opted_out:
            # The sum grows with every change, so it orders statements on different studies too.
            turn = max(turn + 1, sum(turn for _, turn, _ in choices))
            local.archive.write(KIND, study.key, {"research": not opted_out, "turn": turn})


def _choices(local: LocalNode, study: Study) -> list[tuple[str, int, bool]]:
    """Returns the teller, turn and outcome of each first-hand choice that covers a study in all projects."""
    sql = """SELECT teller, turn, opted_out FROM project_consent
             WHERE patient = ? AND site IN ('', ?, ?) AND project = ''"""
    return [
        (teller, turn, bool(opted_out))
        for one in _ids(study)
        for teller, turn, opted_out in private(local).rows(
            sql, (hashed(local, one), study.site, _issuer(study))
        )
        if not teller.startswith(_RELAYED)
    ]


def _is_hub(local: LocalNode) -> bool:
    return local.config.get(NodeSettings).role in ("regional", "national")


def _last_statement(local: LocalNode, study: Study, origin: str) -> tuple[int, bool]:
    documents = local.archive.documents(study.key, KIND)
    return max((_parse_statement(one) for one in documents if one.origin == origin), default=(0, False))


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
