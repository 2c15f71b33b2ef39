"""What an administrator at the source does: change a project, opt a patient out, re-identify."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.profile import Profile
from edgenode.deid.project import consent, ledger, projects, subjects
from edgenode.deid.project.ledger import State
from edgenode.deid.project.policy import Policy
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
    """After opting in: a wider opt-out, or one made at another site, still holds."""


def change(
    local: LocalNode,
    name: str,
    *,
    selector: Json | None = None,
    profile: Profile | None = None,
    closed: bool | None = None,
    policy: Mapping[str, Any] | None = None,
    by: Actor,
) -> None:
    """Changes a project. `policy` has the fields to replace.

    A new profile withdraws every copy and makes it again. Closing withdraws them all.
    """
    projects.get(local, name)
    compile_scope(selector or {})
    with locked(local, name), private(local).write() as db:
        old = projects.get(local, name)
        new = Policy(**msgspec.structs.asdict(old.policy) | dict(policy or {}))
        _apply_policy(local, name, old.policy, new)
        db.execute(
            "UPDATE projects SET selector = ?, profile = ?, closed = ?, policy = ? WHERE name = ?",
            (
                canonical.encode(old.selector if selector is None else selector),
                canonical.encode(profile or old.profile),
                old.closed if closed is None else closed,
                msgspec.json.encode(new),
                name,
            ),
        )
        if profile and profile != old.profile:
            db.execute("DELETE FROM project_items WHERE project = ?", (name,))
        if profile and profile.shared_patient_ids != old.profile.shared_patient_ids:
            db.execute("DELETE FROM project_studies WHERE project = ?", (name,))
        ledger.request_full_scan(local, name)
        given: dict[str, Any] = {
            "filter": selector,
            "profile": profile,
            "closed" if closed else "open": closed,
        }
        given |= {key: True for key in policy or () if getattr(new, key) != getattr(old.policy, key)}
        projects.audited(
            local,
            by,
            "configure",
            f"project {name}: {', '.join(k for k, v in given.items() if v is not None)}",
        )
    ledger.catch_up(local, name)
    local.wakeup.notify()


def _apply_policy(local: LocalNode, name: str, old: Policy, new: Policy) -> None:
    """Queues the items whose outcome the new policy may change."""
    if new.at_once:
        ledger.retry(local, name, State.DELAYED)
    if not new.sign_off or (old.auto_mask, old.markers) != (new.auto_mask, new.markers):
        ledger.retry(local, name, State.UNSIGNED)
    if (old.auto_mask, old.markers) != (new.auto_mask, new.markers):
        ledger.retry(local, name, State.WITHHELD, "reviewable")
        # A stricter policy affects any copy, and a new marker only the masked ones.
        is_stricter = old.auto_mask > new.auto_mask or not old.markers <= new.markers
        if is_stricter or old.markers != new.markers:
            ledger.retry(local, name, State.RELEASED, "found IS NOT NULL" if is_stricter else "found != '[]'")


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
        ledger.catch_up(local, name)
        with locked(local, name):
            one, studies = projects.get(local, name), consent.studies_of(local, patient_id, at)
            ledger.reconcile(local, one, [*studies, *subjects.related(local, one, studies)])
    local.wakeup.notify()
    still_out = not opted_out and any(consent.has_opted_out(local, project, study) for study in concerned)
    return Consent(len(concerned), still_out)


def reidentify(local: LocalNode, name: str, pseudonym: str, reason: str, *, by: Actor) -> list[Study]:
    """The studies behind a copy's Patient ID or Study Instance UID, even if the copies were withdrawn."""
    project, wanted = projects.get(local, name), pseudonym.strip().rstrip("^").upper()
    if not reason.strip():
        raise BadCall("Give the reason for re-identifying. It goes in the audit trail.")
    ledger.catch_up(local, name)
    found = [
        study
        for study in local.archive.index.studies.scan()
        if wanted == ledger.copy_uid(project, study)
        or wanted == subjects.subject_of(local, project, study).pseudonym
    ][::-1]
    detail = f"{wanted[:64]} in project {name}: {reason.strip()}"
    projects.audited(local, by, "reidentify", detail, *(study.key for study in found))
    if not found:
        raise NotFound(
            "No study here has that pseudonym in project {name}. It may come from another site.", name=name
        )
    return found
