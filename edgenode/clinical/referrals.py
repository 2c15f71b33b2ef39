"""Shares a study with another site. The hubs above both sites pass it on, with all that is added to it."""

import re

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import cases
from edgenode.clinical.common import Actor, checked_reason, get_editable_study
from edgenode.model.case_statements import Acknowledgement, Referral
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall
from edgenode.runtime import audit


def refer(local: LocalNode, key: str, site: str, reason: str, by: Actor) -> None:
    study, site = get_editable_study(local.archive, key), site.strip()
    if not re.fullmatch(NODE_NAME, site) or site == study.site:
        raise BadCall("Give the name of another site, as it stands at the top of that site's pages.")
    referral = Referral(site=site, reason=checked_reason(reason), author=by.name)
    audit.record(local.private, by.name, "share", by.protocol, studies=[key], detail=f"referred to {site}")
    cases.overrule(local.archive, study, referral, lambda one: one.site == site)


def withdraw(local: LocalNode, key: str, site: str, by: Actor) -> None:
    """Ends a referral. The other site drops the study when it next connects."""
    get_editable_study(local.archive, key)
    study, case = cases.get(local.archive, key)
    if not any(one.site == site for one in case.referrals):
        raise BadCall("The study is not referred to {site}.", site=site[:64])
    audit.record(local.private, by.name, "share", by.protocol, studies=[key], detail=f"withdrawn from {site}")
    ended = Referral(site=site, withdrawn=True, author=by.name)
    cases.overrule(local.archive, study, ended, lambda one: one.site == site)


def accept(local: LocalNode, key: str, author: str) -> None:
    """Records that a person here has seen a study that was referred to this site."""
    study, case = cases.get(local.archive, key)
    if local.name in case.unseen_referrals:
        ids = [one.id for one in case.referrals if one.site == local.name]
        cases.write(local.archive, study, Acknowledgement(author=cases.checked_name(author), referrals=ids))
