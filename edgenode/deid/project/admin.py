"""What an administrator at the source does: change a project, opt a patient out, re-identify."""

from typing import NamedTuple

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid import pseudonyms
from edgenode.deid.profile import Profile
from edgenode.deid.project import consent, ledger, projects
from edgenode.deid.project.tables import locked, private
from edgenode.index.studies import Study
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.scope import compile_scope


class Consent(NamedTuple):
    studies: int
    """How many of the patient's studies this node knows."""
    still_out: bool
    """After opting in: a wider opt-out, or one made at the patient's own site, still holds."""


def change(
    local: LocalNode,
    name: str,
    *,
    selector: Json | None = None,
    profile: Profile | None = None,
    closed: bool | None = None,
    by: Actor,
) -> None:
    """A new profile withdraws every copy and makes it again. Closing withdraws them all."""
    projects.get(local, name)
    compile_scope(selector or {})
    with locked(local, name), private(local).write() as db:
        old = projects.get(local, name)
        db.execute(
            "UPDATE projects SET selector = ?, profile = ?, closed = ? WHERE name = ?",
            (
                canonical.encode(old.selector if selector is None else selector),
                canonical.encode(profile or old.profile),
                old.closed if closed is None else closed,
                name,
            ),
        )
        if profile and profile != old.profile:
            db.execute("DELETE FROM project_items WHERE project = ?", (name,))
        ledger.request_full_scan(local, name)
        given = {"filter": selector, "profile": profile, "closed" if closed else "open": closed}
        projects.audited(
            local,
            by,
            "configure",
            f"project {name}: {', '.join(k for k, v in given.items() if v is not None)}",
        )
    ledger.catch_up(local, name)
    local.wakeup.notify()


def set_consent(
    local: LocalNode, patient_id: str, *, opted_out: bool, at: str = "", project: str = "", by: Actor
) -> Consent:
    """For one `project` or all, present and future; for the ID as given `at` one site, or at any."""
    patient_id = patient_id.strip()
    if not patient_id:
        raise BadCall("Give the Patient ID. A study without one can be retracted, or its items refused.")
    names = [projects.get(local, project).name] if project else projects.names(local)
    local.archive.try_catch_up_index()
    consent.record(local, patient_id, at, project, opted_out=opted_out)
    concerned = consent.studies_of(local, patient_id, at)
    detail = f"opted {'out of' if opted_out else 'in to'} {f'project {project}' if project else 'research'}"
    projects.audited(local, by, "configure", detail, *(study.key for study in concerned))
    for name in names:
        with locked(local, name):
            ledger.reconcile(local, projects.get(local, name), consent.studies_of(local, patient_id, at))
    local.wakeup.notify()
    still_out = not opted_out and any(consent.has_opted_out(local, project, study) for study in concerned)
    return Consent(len(concerned), still_out)


def reidentify(local: LocalNode, name: str, pseudonym: str, reason: str, *, by: Actor) -> list[Study]:
    """The studies behind a copy's Patient ID or Study Instance UID, even if the copies were withdrawn."""
    project, wanted = projects.get(local, name), pseudonym.strip().rstrip("^").upper()
    if not reason.strip():
        raise BadCall("Give the reason for re-identifying. It goes in the audit trail.")
    local.archive.try_catch_up_index()
    found = [
        study
        for study in local.archive.index.studies.scan()
        if wanted == ledger.copy_uid(project, study)
        or wanted == pseudonyms.pseudonym(project.key, ledger.patient_of(project, study))
    ][::-1]
    detail = f"{wanted[:64]} in project {name}: {reason.strip()}"
    projects.audited(local, by, "reidentify", detail, *(study.key for study in found))
    if not found:
        raise NotFound(
            "No study here has that pseudonym in project {name}. It may come from another site.", name=name
        )
    return found
