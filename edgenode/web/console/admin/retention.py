"""Retention periods, legal holds, and erasing a patient. What removes studies first shows which."""

import asyncio
from datetime import date
from itertools import islice
from typing import Any

from aiohttp import web

from edgenode.archive import legal_holds
from edgenode.archive.archive import Archive
from edgenode.clinical import patient_erasure, retention, retractions
from edgenode.model.errors import Refused
from edgenode.model.message import N_
from edgenode.model.plan import Plan
from edgenode.web.console import pages
from edgenode.web.console.study.common import MODALITIES, actor_of, in_archive, study_of, to_study
from edgenode.web.context import audited, local_node_of

_MAX_ROWS = 400


async def page(request: web.Request) -> web.Response:
    local = local_node_of(request)

    def gather(archive: Archive) -> dict[str, Any]:
        archive.try_catch_up_index()
        holds = legal_holds.everywhere(archive)
        return {
            "periods": retention.periods(local),
            "is_started": retention.is_started(local),
            "problem": next((one.message for one in local.alarms.all() if one.key == retention.ALARM), None),
            "holds": [(one, holds[one.key]) for one in archive.index.studies.with_keys(list(holds))],
        }

    values = await in_archive(request, gather)
    await audited(request, "search", [study.key for study, _ in values["holds"]], "legal holds")
    return pages.render(request, "retention.html", modalities=MODALITIES, **values)


async def change(request: web.Request) -> web.Response:
    local, fields, by = local_node_of(request), await pages.form_of(request), actor_of(request)
    if "remove" in fields:
        await asyncio.to_thread(retention.remove_period, local, fields.get("modality", ""), by)
    elif "stop" in fields:
        await asyncio.to_thread(retention.stop, local, by)
    else:
        years, age = (pages.whole_number(fields, name) for name in ("years", "until_age"))
        await asyncio.to_thread(
            retention.set_period, local, retention.Period(fields.get("modality", ""), years, age), by
        )
    return pages.redirect(request, "/retention")


async def preview(request: web.Request) -> web.Response:
    plan = await asyncio.to_thread(retention.plan, local_node_of(request), today := date.today())
    return await _show(request, N_("Start removing old studies"), plan, today=today.isoformat())


async def start(request: web.Request) -> web.Response:
    if (await pages.form_of(request)).get("today") != date.today().isoformat():
        raise Refused("This form is out of date, or came from another site. Reload the page.")
    await asyncio.to_thread(retention.start, local_node_of(request), date.today(), actor_of(request))
    return pages.redirect(request, "/retention")


async def hold(request: web.Request) -> web.Response:
    local, key, fields = local_node_of(request), request.match_info["study"], await pages.form_of(request)
    if "release" in fields:
        await asyncio.to_thread(retractions.release_hold, local, key, actor_of(request))
        return pages.redirect(request, "/retention", N_("The legal hold is released."))
    study = await study_of(request)
    await asyncio.to_thread(retractions.place_hold, local, key, actor_of(request), fields.get("reason", ""))
    return to_study(request, study, N_("The study is under a legal hold."), "corrections")


async def patient(request: web.Request) -> web.Response:
    plan = await asyncio.to_thread(
        patient_erasure.plan, local_node_of(request), (await study_of(request)).key
    )
    return await _show(request, N_("Erase this patient"), plan, today="")


async def erase_patient(request: web.Request) -> web.Response:
    study, fields = await study_of(request), await pages.form_of(request)
    shown, reason = fields.getall("study", []), fields.get("reason", "")
    await asyncio.to_thread(
        patient_erasure.erase, local_node_of(request), study.key, shown, actor_of(request), reason
    )
    return pages.redirect(
        request, "/studies", N_("The patient is erased here, and at each other site once it hears of it.")
    )


async def _show(request: web.Request, title: str, plan: Plan, today: str) -> web.Response:
    keys = list(islice(plan.studies, _MAX_ROWS))
    studies = await in_archive(request, lambda archive: archive.index.studies.with_keys(keys))
    await audited(request, "search", keys, "studies to be removed")
    return pages.render(request, "removal.html", title=title, plan=plan, studies=studies, today=today)
