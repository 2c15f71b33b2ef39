"""What leaves a project: sign-off with contact sheets, and numbered exports."""

import asyncio
from typing import Any

from aiohttp import web

from edgenode.deid.project import export, frozen, ledger, projects, sign_off
from edgenode.dicom import render
from edgenode.model.message import N_
from edgenode.web.console import pages
from edgenode.web.console.downloads import Member, download, zipped
from edgenode.web.console.study.common import actor_of
from edgenode.web.context import local_node_of

_STUDIES_A_PAGE, _THUMBNAIL_SIDE = 10, 512


async def waiting(request: web.Request) -> web.Response:
    local, name = local_node_of(request), request.match_info["project"]
    studies = await asyncio.to_thread(sign_off.waiting, local, name)
    return pages.render(
        request,
        "sign_off.html",
        project=await asyncio.to_thread(projects.get, local, name),
        studies=studies[:_STUDIES_A_PAGE],
        total=len(studies),
        newest=max((study.items[-1] for study in studies), default=0),
    )


async def picture(request: web.Request) -> web.Response:
    item, side = (
        pages.whole_number(request.match_info, "item"),
        None if "full" in request.query else _THUMBNAIL_SIDE,
    )

    def draw() -> bytes:
        return render.encode(
            sign_off.picture(local_node_of(request), request.match_info["project"], item, side)
        )

    return web.Response(body=await asyncio.to_thread(draw), content_type="image/jpeg")


async def decide(request: web.Request) -> web.Response:
    """Signs off or holds back one study, or signs off all. Items newer than the page are left."""
    local, name, fields = local_node_of(request), request.match_info["project"], await pages.form_of(request)
    newest, back = pages.whole_number(fields, "newest"), pages.link("/research", name, "sign-off")
    studies = await asyncio.to_thread(sign_off.waiting, local, name)
    chosen = [study for study in studies if "all" in fields or study.uid == fields.get("study")]
    items = [item for study in chosen for item in study.items if item <= newest]
    if "hold_back" in fields:
        await asyncio.to_thread(sign_off.hold_back, local, name, items, by=actor_of(request))
        return pages.redirect(request, back, N_("The study is held back, and waits for review."))
    await asyncio.to_thread(sign_off.sign, local, name, items, by=actor_of(request))
    return pages.redirect(request, back, N_("It is signed off, and is being released."))


async def exports(request: web.Request) -> web.Response:
    """Lists the exports of `?project`, or without it those of the copies received."""
    local, name = local_node_of(request), request.query.get("project", "")

    def gather() -> dict[str, Any]:
        counts = ledger.counts(local, name) if name else None
        return {
            "project": projects.get(local, name) if name else None,
            "pending": counts.on_their_way if counts else export.awaited(local),
            "exports": frozen.listing(local, name),
        }

    return pages.render(request, "exports.html", **await asyncio.to_thread(gather))


async def freeze(request: web.Request) -> web.Response:
    name = (await pages.form_of(request)).get("project", "")
    await asyncio.to_thread(frozen.freeze, local_node_of(request), name, by=actor_of(request))
    return pages.redirect(request, pages.link("/research-exports", project=name), N_("The export is frozen."))


async def one_export(request: web.Request) -> web.StreamResponse:
    """Sends an export as a zip, or with `?sheet` only its data sheet."""
    name, number = request.query.get("project", ""), pages.whole_number(request.match_info, "number")
    selection, sheet, _ = await asyncio.to_thread(
        frozen.contents, local_node_of(request), name, number, by=actor_of(request)
    )
    if "sheet" in request.query:
        return web.Response(text=sheet)
    members = [Member(frozen.DATA_SHEET, 0, [sheet.encode()]), *members_of(selection)]
    return await download(request, f"research-export-{number}.zip", "application/zip", zipped(members))


def members_of(selection: export.Selection) -> list[Member]:
    files = (
        Member(one.path, one.instance.size, export.file_pieces(selection, one)) for one in selection.entries
    )
    return [Member(export.MANIFEST, 0, export.manifest(selection)), *files]
