"""What a clinic does with a case: acknowledge its report, link its order, refer it, or ask for no report."""

import asyncio

from aiohttp import web

from edgenode.clinical import cases, order_matching, priors, referrals
from edgenode.model.errors import NotFound, Refused
from edgenode.model.message import N_
from edgenode.web.console import pages
from edgenode.web.console.study.common import actor_of, in_archive, study_of, to_study
from edgenode.web.context import NO_SUCH_STUDY, audited, caller_of, local_node_of, may_see


async def by_handle(request: web.Request) -> web.Response:
    """Leads from the link in an alert to its study."""
    rows = await in_archive(
        request, lambda archive: archive.index.cases.with_handles([request.match_info["handle"]])
    )
    if not rows or not may_see(request, rows[0].study.key):
        raise NotFound(NO_SUCH_STUDY)
    return to_study(request, rows[0].study)


def _person(request: web.Request) -> str:
    if not caller_of(request).is_person:
        raise Refused("Only a person who has signed in can do this.")
    return caller_of(request).display_name


async def acknowledge(request: web.Request) -> web.Response:
    study, fields = await study_of(request), await pages.form_of(request)
    author, shown = fields.get("author", _person(request)), fields.getall("report", [])
    await in_archive(request, lambda archive: cases.acknowledge(archive, study.key, author, shown))
    await audited(request, "acknowledge", [study.key])
    return pages.redirect(request, "/", N_("The report is acknowledged."))


async def accept_referral(request: web.Request) -> web.Response:
    study = await study_of(request)
    await asyncio.to_thread(referrals.accept, local_node_of(request), study.key, _person(request))
    await audited(request, "acknowledge", [study.key], "referral")
    return to_study(request, study)


async def set_needed(request: web.Request) -> web.Response:
    study, needed = await study_of(request), (await pages.form_of(request)).get("needed") == "1"
    await in_archive(
        request, lambda archive: cases.set_needed(archive, study.key, needed, caller_of(request).display_name)
    )
    await audited(request, "configure", [study.key], "report asked for" if needed else "no report needed")
    return to_study(request, study)


async def link_order(request: web.Request) -> web.Response:
    study, fields = await study_of(request), await pages.form_of(request)
    await asyncio.to_thread(
        order_matching.link,
        local_node_of(request),
        study.key,
        fields.get("order", ""),
        actor_of(request),
        take_patient="take_patient" in fields,
    )
    return to_study(request, study, N_("It is saved."))


async def refer(request: web.Request) -> web.Response:
    local, study, fields = local_node_of(request), await study_of(request), await pages.form_of(request)
    site, by = fields.get("site", ""), actor_of(request)
    if "withdraw" in fields:
        await asyncio.to_thread(referrals.withdraw, local, study.key, site, by)
        return to_study(request, study, N_("The referral is withdrawn."))
    await asyncio.to_thread(referrals.refer, local, study.key, site, fields.get("reason", ""), by)
    return to_study(request, study, N_("The study is referred."))


async def link_patient(request: web.Request) -> web.Response:
    study, fields = await study_of(request), await pages.form_of(request)
    change = priors.unlink if "withdraw" in fields else priors.link
    await asyncio.to_thread(
        change, local_node_of(request), study.key, fields.get("other", ""), actor_of(request)
    )
    return to_study(request, study, N_("It is saved."), "corrections")
