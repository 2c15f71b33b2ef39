"""The list of studies, one study's page, and what its buttons do."""

import asyncio

from aiohttp import web

from edgenode.admin.ohif import folder_of
from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.cache import eviction, recall
from edgenode.archive.find import Query, find
from edgenode.clinical import cases, common, issuers, order_matching, priors, reports, urgency
from edgenode.model.case import State
from edgenode.model.message import N_
from edgenode.sync.catalog import provenance
from edgenode.web import readers
from edgenode.web.access import Permission
from edgenode.web.console import pages
from edgenode.web.console.downloads import Member, download, zipped
from edgenode.web.console.reading.viewer import series_of
from edgenode.web.console.study import attachments
from edgenode.web.console.study.common import (
    MODALITIES,
    PAGE_ROWS,
    as_words,
    date_range,
    in_archive,
    page_of,
    row_of,
    rows_of,
    study_of,
    to_study,
)
from edgenode.web.context import audited, caller_of, local_node_of, may_see, may_work_on, visible_to
from edgenode.web.dicomweb.resources import require_held

_ORDERS_OFFERED = 50


async def listing(request: web.Request) -> web.Response:
    query, (page, offset) = request.query, page_of(request)
    match = {"ModalitiesInStudy": query.get("modality", ""), "StudyDate": date_range(query)}
    words = as_words(query.get("q", ""))
    searching, visible = bool(words or any(match.values()) or query.get("state")), visible_to(request)
    words += "".join(f" CaseState={state}" for state in State if state == query.get("state"))

    def gather(archive: Archive) -> dict[str, object]:
        if searching or visible is not None:
            hits = find(
                archive,
                Query("study", match, search=words, limit=PAGE_ROWS + 1, offset=offset, studies=visible),
            )
            more, keys = len(hits) > PAGE_ROWS, [key for hit in hits[:PAGE_ROWS] for key in hit.studies]
        else:
            keys = archive.index.studies.latest_keys(PAGE_ROWS + 1, offset)
            more, keys = len(keys) > PAGE_ROWS, keys[:PAGE_ROWS]
        return {"rows": rows_of(archive, keys), "more": more}

    values = await in_archive(request, gather)
    await audited(request, "search", detail="studies")
    return pages.render(
        request, "studies.html", page=page, searching=searching, modalities=MODALITIES, **values
    )


async def show(request: web.Request) -> web.Response:
    local, study = local_node_of(request), await study_of(request, "view", ordered=True)
    if not study.known and (
        linked := await in_archive(request, lambda a: a.index.cases.with_order(study.key))
    ):
        return to_study(request, linked[0].study)

    def gather(archive: Archive) -> dict[str, object]:
        row, is_own = row_of(archive, study), common.can_change(archive, study) and bool(study.known)
        may_link = (
            is_own
            and caller_of(request).may(Permission.CORRECT)
            and order_matching.is_unlinked(archive, study)
        )
        orders = order_matching.without_images(archive, study.site) if may_link else []
        may_assign = row.case.to_read and caller_of(request).may(Permission.MANAGE)
        return {
            "row": row,
            "is_own": is_own,
            "may_add": common.can_change(archive, study),
            "may_work": may_work_on(request, study.key),
            "shown_notes": cases.readable_notes(archive, study),
            "items": attachments.items_of(archive, study, visible_to(request)),
            "others": [
                row_of(archive, one) for one in priors.others_of(local, study) if may_see(request, one.key)
            ],
            "reason": order_matching.reason_for(archive, study),
            "orders": sorted(orders, key=lambda one: -order_matching.agreement(study, one))[:_ORDERS_OFFERED],
            "has_likely_order": any(order_matching.agreement(study, one) for one in orders),
            "able": readers.able_to_read(local, study, row.case) if may_assign else [],
            "pinned": study.key in eviction.pinned(local.private),
            "relayed": provenance.relayed(local, study.key),
            "all_series": series_of(archive, study),
            "signed": reports.reports_of(archive, study),
        }

    ohif = bool(folder_of(local))
    return pages.render(request, "study.html", study=study, ohif=ohif, **await in_archive(request, gather))


async def set_urgent(request: web.Request) -> web.Response:
    study, urgent = await study_of(request), (await pages.form_of(request)).get("urgent") == "1"
    await in_archive(
        request, lambda archive: urgency.set_urgent(archive, study.key, urgent, caller_of(request).name)
    )
    await audited(request, "configure", [study.key], "marked urgent" if urgent else "marked routine")
    return to_study(
        request, study, N_("Marked urgent. It now goes ahead of other studies.") if urgent else ""
    )


async def set_pinned(request: web.Request) -> web.Response:
    study, pinned = await study_of(request), (await pages.form_of(request)).get("pinned") == "1"
    await asyncio.to_thread(eviction.set_pinned, local_node_of(request).private, study.key, pinned)
    if pinned:
        await in_archive(request, lambda archive: recall.request_study(archive, study.key))
    return to_study(
        request, study, N_("Pinned. This node keeps its images, even when space is short.") if pinned else ""
    )


async def fetch(request: web.Request) -> web.Response:
    study = await study_of(request)
    await in_archive(request, lambda archive: recall.request_study(archive, study.key))
    return to_study(request, study, N_("The images are asked for. They come as soon as there is a link."))


async def as_zip(request: web.Request) -> web.StreamResponse:
    study, archive = await study_of(request), local_node_of(request).archive
    instances = await asyncio.to_thread(retrieve.of_study, archive, study.key)
    if "issuer" in request.query:
        instances = await asyncio.to_thread(issuers.with_issuer, archive, instances)
    await require_held(request, instances)
    await audited(request, "export", [study.key], "zip")
    # Folders and files are numbered, so no value from a data set becomes a path.
    folders = {
        uid: number for number, uid in enumerate(dict.fromkeys(one.series_uid for one in instances), 1)
    }
    members = (
        Member(f"series-{folders[one.instance.series_uid]:03}/{number:05}.dcm", one.instance.size, one.file())
        for number, one in enumerate(retrieve.in_turn(archive, instances), 1)
    )
    return await download(request, "study.zip", "application/zip", zipped(members))
