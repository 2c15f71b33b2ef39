"""The audit trail: searching, exporting and verifying it."""

import asyncio

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.archive.find import Query, find
from edgenode.model.errors import BadCall, Corrupt
from edgenode.model.message import N_
from edgenode.runtime import audit
from edgenode.web.console import pages
from edgenode.web.console.downloads import download
from edgenode.web.console.study.common import PAGE_ROWS, as_words, in_archive, page_of
from edgenode.web.context import audited, local_node_of

ACTION_LABELS = {
    "search": N_("Searched"),
    "view": N_("Viewed"),
    "retrieve": N_("Retrieved"),
    "export": N_("Exported"),
    "store": N_("Stored"),
    "correct": N_("Corrected"),
    "retract": N_("Retracted"),
    "restore": N_("Restored"),
    "report": N_("Signed a report"),
    "claim": N_("Claimed or released a case"),
    "acknowledge": N_("Acknowledged a report"),
    "share": N_("Shared or stopped sharing"),
    "review": N_("Reviewed for research"),
    "reidentify": N_("Re-identified"),
    "configure": N_("Changed a setting"),
    "sign-in": N_("Signed in"),
    "sign-in-failed": N_("Failed to sign in"),
    "denied": N_("Was refused"),
}
_MAX_STUDIES = 2000


def _filter(request: web.Request, archive: Archive) -> audit.Filter:
    """Builds the filter from the query. The trail holds no names, so a patient becomes studies."""
    query, studies = request.query, None
    if words := as_words(query.get("patient", "")):
        studies = [
            key
            for hit in find(archive, Query("study", search=words, limit=_MAX_STUDIES))
            for key in hit.studies
        ]
    text, action, since, until = (query.get(name, "").strip() for name in ("q", "action", "since", "until"))
    return audit.Filter(text, action, since, until, studies)


async def listing(request: web.Request) -> web.Response:
    db, (page, offset) = local_node_of(request).private, page_of(request)

    def gather(archive: Archive) -> dict[str, object]:
        found = audit.search(db, _filter(request, archive), limit=PAGE_ROWS + 1, offset=offset)
        studies = {entry.study: archive.study(entry.study) for entry in found}
        values = {"entries": found[:PAGE_ROWS], "more": len(found) > PAGE_ROWS, "studies": studies}
        if "verify" not in request.query:
            return values | {"chain": None, "broken": ""}
        try:
            return values | {"chain": audit.verify(db), "broken": ""}
        except Corrupt as error:
            return values | {"chain": None, "broken": error.message}

    return pages.render(
        request, "audit.html", page=page, actions=ACTION_LABELS, **await in_archive(request, gather)
    )


async def export(request: web.Request) -> web.StreamResponse:
    if (kind := request.query.get("format", "jsonl")) not in audit.EXPORT_TYPES:
        raise BadCall("The format is csv or jsonl.")
    wanted = await in_archive(request, lambda archive: _filter(request, archive))
    lines = await asyncio.to_thread(audit.export, local_node_of(request).private, wanted, kind)
    await audited(request, "export", detail="audit trail")
    return await download(request, f"audit.{kind}", f"{audit.EXPORT_TYPES[kind]}; charset=utf-8", lines)
