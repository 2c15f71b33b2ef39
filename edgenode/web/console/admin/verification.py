"""Comparisons of this node with another archive: starting one, and reading its differences."""

import asyncio
import secrets
from typing import Any, get_args

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.runtime import devices
from edgenode.verify.compare import runs
from edgenode.verify.compare.findings import FAILING, Kind
from edgenode.verify.compare.report import printable
from edgenode.web.console import pages
from edgenode.web.console.study.common import PAGE_ROWS, date_range, in_archive, page_of
from edgenode.web.context import audited, caller_of, local_node_of


async def listing(request: web.Request) -> web.Response:
    local = local_node_of(request)
    found, archives = await asyncio.to_thread(lambda: (runs.recent(local), devices.registered(local.private)))
    return pages.render(
        request, "verification.html", runs=found, archives=[device.aet for device in archives]
    )


async def start(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    query = {"StudyDate": date_range(fields), "PatientID": fields.get("patient", "").strip()}
    plan = runs.Plan(
        archives=[aet for aet in (fields.get("left", ""), fields.get("right", "")) if aet],
        query={keyword: value for keyword, value in query.items() if value},
        study_percent=pages.whole_number(fields, "studies", 100),
        image_percent=pages.whole_number(fields, "images", 100),
        seed=secrets.randbelow(10**6),
    )
    run = await asyncio.to_thread(runs.request, local_node_of(request), plan, caller_of(request).actor)
    return pages.redirect(request, pages.link("/verification", run))


async def show(request: web.Request) -> web.Response:
    local, number = local_node_of(request), pages.whole_number(request.match_info, "run")
    page, offset = page_of(request)
    kinds = [kind for kind in get_args(Kind) if kind not in FAILING] if "notes" in request.query else FAILING

    def gather(archive: Archive) -> dict[str, Any]:
        run, found = runs.get(local, number), list(runs.findings(local, number, kinds, offset, PAGE_ROWS + 1))
        studies = {one.study: next(iter(archive.studies_with_uid(one.study)), None) for one in found}
        return {"run": run, "findings": found[:PAGE_ROWS], "more": len(found) > PAGE_ROWS, "studies": studies}

    values = await in_archive(request, gather)
    if keys := [study.key for study in values["studies"].values() if study]:
        await audited(request, "view", keys, f"verification {number}")
    return pages.render(request, "run.html", page=page, printable=printable, **values)
