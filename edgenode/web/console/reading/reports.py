"""The radiologist's worklist, and writing, signing and amending a report."""

import asyncio
from datetime import datetime
from typing import get_args

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.clinical import reports
from edgenode.dicom.structured_report import SECTIONS, Signature, sections_of
from edgenode.index.reports import Shelf
from edgenode.index.studies import Study
from edgenode.model.errors import Refused
from edgenode.model.message import N_
from edgenode.runtime import audit
from edgenode.web.console import pages
from edgenode.web.console.language import LANGUAGES
from edgenode.web.console.reading import drafts
from edgenode.web.console.reading.viewer import viewer_values
from edgenode.web.console.study import attachments
from edgenode.web.console.study.common import (
    PAGE_ROWS,
    in_archive,
    order_of,
    page_of,
    row_of,
    study_of,
    to_study,
)
from edgenode.web.context import audited, caller_of, local_node_of


async def worklist(request: web.Request) -> web.Response:
    local, caller, (page, offset) = local_node_of(request), caller_of(request), page_of(request)
    shelf: Shelf = next((s for s in get_args(Shelf) if s == request.query.get("show")), "waiting")

    def gather(archive: Archive) -> dict[str, object]:
        found = archive.index.reports.worklist(shelf, PAGE_ROWS + 1, offset)
        return {
            "rows": [row_of(archive, study) for study in found[:PAGE_ROWS]],
            "more": len(found) > PAGE_ROWS,
            "counts": archive.index.reports.waiting_counts(),
            "drafts": drafts.studies_with_drafts(local, caller.name),
            "opened": audit.viewed(local.private, caller.actor, [study.key for study in found]),
        }

    await audited(request, "search", detail="worklist")
    return pages.render(request, "reading.html", shelf=shelf, page=page, **await in_archive(request, gather))


async def editor(request: web.Request) -> web.Response:
    study = await study_of(request, "view")

    def gather(archive: Archive) -> dict[str, object]:
        standing = [report for report in reports.reports_of(archive, study) if not report.replaced]
        wished = [report for report in standing if report.instance.digest == request.query.get("amend")]
        amended = next(iter(wished or standing), None)
        signed = {**sections_of(amended.header), "amendment": ""} if amended else _from_order(archive, study)
        return {
            **viewer_values(archive, study, request.query.get("series", "")),
            "items": attachments.items_of(archive, study),
            "amended": amended,
            "texts": signed | drafts.load(local_node_of(request), caller_of(request).name, study.key),
        }

    values = await in_archive(request, gather)
    return pages.render(request, "editor.html", limit=reports.MAX_SECTION_CHARS, **values)


def _from_order(archive: Archive, study: Study) -> dict[str, str]:
    order = order_of(archive, study)
    return {"history": order.attributes.get("ReasonForTheRequestedProcedure", "")} if order else {}


async def _sections(request: web.Request) -> dict[str, str]:
    if not caller_of(request).is_person:
        raise Refused("Only a person who has signed in can do this.")
    fields = await pages.form_of(request)
    return {name: fields.get(name, "").replace("\r\n", "\n") for name in SECTIONS}


async def save_draft(request: web.Request) -> web.Response:
    study, sections = await study_of(request), await _sections(request)
    await asyncio.to_thread(drafts.save, local_node_of(request), caller_of(request).name, study.key, sections)
    if pages.from_script(request):
        return web.Response(status=204)
    return to_study(request, study, N_("The draft is saved."), "report")


async def sign(request: web.Request) -> web.Response:
    local, caller, language = local_node_of(request), caller_of(request), pages.language_of(request)
    study, sections = await study_of(request), await _sections(request)
    replaces = (await pages.form_of(request)).get("replaces", "")
    signature = Signature(
        caller.display_name, local.name, datetime.now().astimezone(), (language, LANGUAGES[language])
    )
    await asyncio.to_thread(drafts.save, local, caller.name, study.key, sections)
    digest = await in_archive(
        request, lambda archive: reports.sign(archive, study, sections, signature, replaces)
    )
    await audited(request, "report", [study.key], "amended" if replaces else "signed")
    await asyncio.to_thread(drafts.discard, local, caller.name, study.key)
    return to_study(
        request, study, N_("The report is signed. It travels ahead of any images."), "instances", digest
    )
