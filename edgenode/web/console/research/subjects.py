"""A project's subjects: enrolment and opt-out lists, merging, splitting, and the key table."""

import asyncio
from collections.abc import Callable
from typing import Any

from aiohttp import web

from edgenode.deid.project import id_lists, projects, roster
from edgenode.model.message import N_
from edgenode.model.spreadsheet import csv_lines
from edgenode.web.console import pages
from edgenode.web.console.downloads import download
from edgenode.web.console.study.common import PAGE_ROWS, actor_of
from edgenode.web.console.study.uploads import received
from edgenode.web.context import local_node_of

_LINES_SHOWN = 30


def _back(request: web.Request, notice: str, **query: object) -> web.Response:
    path = pages.link("/research", request.match_info["project"], "subjects", **query)
    return pages.redirect(request, path, notice)


async def show(request: web.Request) -> web.Response:
    local, name = local_node_of(request), request.match_info["project"]

    def gather() -> dict[str, Any]:
        entries = roster.listing(local, name, request.query.get("after", ""), PAGE_ROWS + 1)
        return {
            "project": projects.get(local, name),
            "entries": entries[:PAGE_ROWS],
            "more": len(entries) > PAGE_ROWS,
            "enrolled": roster.enrolled(local, name),
        }

    return pages.render(request, "subjects.html", **await asyncio.to_thread(gather))


async def enrol(request: web.Request) -> web.Response:
    return await _apply_list(request, roster.enrol, N_("The list is enrolled."), "unenrolled")


async def opt_out(request: web.Request) -> web.Response:
    return await _apply_list(
        request, roster.opt_out, N_("The listed patients' copies are withdrawn."), "shared"
    )


async def _apply_list(
    request: web.Request, apply: Callable[..., roster.Outcome], notice: str, ambiguous: str
) -> web.Response:
    """Takes a list that is the request's body, or is typed in the form. Doubtful lines are reported."""
    if "file" in request.query:
        async with received(request, id_lists.MAX_BYTES) as path:
            data = await asyncio.to_thread(path.read_bytes)
    else:
        data = (await pages.form_of(request)).get("ids", "").encode()
    listed, name = await asyncio.to_thread(id_lists.read, data), request.match_info["project"]
    outcome = await asyncio.to_thread(apply, local_node_of(request), name, listed, by=actor_of(request))
    return _back(request, notice, unknown=_lines(outcome.unknown), **{ambiguous: _lines(outcome.ambiguous)})


def _lines(numbers: list[int]) -> str:
    rest = len(numbers) - _LINES_SHOWN
    return ", ".join(map(str, numbers[:_LINES_SHOWN])) + (f" (+{rest})" if rest > 0 else "")


async def merge(request: web.Request) -> web.Response:
    fields, name = await pages.form_of(request), request.match_info["project"]
    pair = fields.get("subject", ""), fields.get("into", "")
    await asyncio.to_thread(roster.merge, local_node_of(request), name, *pair, by=actor_of(request))
    return _back(request, N_("The subjects are merged, and their copies are being made again."))


async def split(request: web.Request) -> web.Response:
    uids, name = (await pages.form_of(request)).getall("study", []), request.match_info["project"]
    await asyncio.to_thread(roster.split, local_node_of(request), name, uids, by=actor_of(request))
    return _back(request, N_("The studies have a new subject, and their copies are being made again."))


async def key_table(request: web.Request) -> web.StreamResponse:
    reason, name = (await pages.form_of(request)).get("reason", ""), request.match_info["project"]
    rows = await asyncio.to_thread(
        roster.key_table, local_node_of(request), name, reason, by=actor_of(request)
    )
    lines = map(str.encode, csv_lines(roster.KEY_COLUMNS, rows))
    return await download(request, "key-table.csv", "text/csv; charset=utf-8", lines)
