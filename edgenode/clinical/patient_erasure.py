"""Erases all that this node knows of one patient, at every node that has it."""

from collections.abc import Mapping

from edgenode.archive import legal_holds
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import common, orders, retractions
from edgenode.clinical.common import Actor
from edgenode.index.studies import MIXED_PATIENTS, Study
from edgenode.model.documents import site_of
from edgenode.model.errors import Refused
from edgenode.model.message import message
from edgenode.model.plan import Plan


def plan(local: LocalNode, key: str) -> Plan:
    """The studies and orders of this study's patient. Raises `Refused` unless all of them may be erased."""
    archive, found = local.archive, _studies(local, key)
    if count := sum(bool(legal_holds.of_study(archive, one.key)) for one in found):
        raise Refused(
            "Studies of this patient that are under a legal hold: {count}. Release them first.", count=count
        )
    if count := sum(MIXED_PATIENTS in one.flags for one in found):
        raise Refused(
            "Studies of this patient that have another patient's images too: {count}. Correct them first.",
            count=count,
        )
    for study in found:
        common.get_editable_study(archive, study.key)
    lines = [
        message(
            "They are erased for good, here and at every linked site, with their reports and research copies."
        ),
        message("Backups, exports, devices, and sites that are no longer linked keep what they have."),
        message("This patient's studies and orders: {count}.", count=len(found)),
    ]
    return Plan(lines, {one.key: one.known for one in found})


def erase(local: LocalNode, key: str, shown: list[str], by: Actor, reason: str) -> None:
    """`shown` is what the person saw in the plan.

    The study that names the patient goes last, so it can be redone.
    """
    keys, reason = plan(local, key).studies, common.checked_reason(reason)
    if set(keys) != set(shown):
        raise Refused("This patient's studies have changed since they were shown. Look at them again.")
    for each in sorted(keys, key=lambda one: one == key):
        retractions.erase_whole(local, each, by, reason)


def _studies(local: LocalNode, key: str) -> list[Study]:
    archive = local.archive
    keys = set(common.studies_of_patient(archive, key))
    identities = {_identity(one.site, one.attributes) for one in archive.index.studies.with_keys(list(keys))}
    identities = {one for one in identities if one[0]}
    # Search knows neither orders with no images, nor what is retracted.
    keys |= {
        one.study
        for one in orders.listing(archive, open_only=False)
        if _identity(site_of(one.study), one.attributes) in identities
    }
    hidden = archive.index.studies.with_keys([one.study for one in retractions.retracted(local)])
    keys |= {one.key for one in hidden if _identity(one.site, one.attributes) in identities}
    return archive.index.studies.with_keys(sorted(keys))


def _identity(site: str, attributes: Mapping[str, str]) -> tuple[str, str]:
    return attributes.get("PatientID", "").strip(), attributes.get("IssuerOfPatientID", "").strip() or site
