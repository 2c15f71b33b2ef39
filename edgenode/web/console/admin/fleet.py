"""The sites below this node, the worst first, and a page for each."""

import asyncio
from collections import Counter

from aiohttp import web

from edgenode.model.errors import NotFound
from edgenode.model.message import N_
from edgenode.sync.fleet import diagnostics, facts
from edgenode.sync.trust import peers
from edgenode.web.console import pages
from edgenode.web.context import audited, local_node_of

_PAGE_ROWS = 50


async def listing(request: web.Request) -> web.Response:
    words, page = request.query.get("q", "")[:200], max(1, pages.whole_number(request.query, "page", 1))
    rows = await asyncio.to_thread(facts.rows, local_node_of(request), words)
    return pages.render(
        request,
        "fleet.html",
        sites=[facts.of(row) for row in rows[(page - 1) * _PAGE_ROWS : page * _PAGE_ROWS]],
        counts=Counter(row.state for row in rows),
        page=page,
        more=len(rows) > page * _PAGE_ROWS,
    )


async def show(request: web.Request) -> web.Response:
    name, rows = request.match_info["name"], await asyncio.to_thread(facts.rows, local_node_of(request))
    row = next((one for one in rows if one.site.name == name), None)
    if row is None:
        raise NotFound(
            "No site named {site} is linked below this node. See `edgenode peer list`.", site=name[:64]
        )
    return pages.render(
        request,
        "site.html",
        site=facts.of(row),
        below=sum(one.parent == name for one in rows),
        diagnosed=await asyncio.to_thread(diagnostics.received, local_node_of(request), name),
    )


async def own_diagnostics(request: web.Request) -> web.Response:
    local = local_node_of(request)
    text = await asyncio.to_thread(diagnostics.compose, local)
    return pages.render(
        request, "diagnostics.html", text=text, parents=_hubs(request), is_queued=diagnostics.is_queued(local)
    )


async def send_diagnostics(request: web.Request) -> web.Response:
    await asyncio.to_thread(diagnostics.queue, local_node_of(request), _hubs(request))
    await audited(request, "export", detail="diagnostic report for the hub")
    return pages.redirect(request, "/diagnostics", N_("The report goes as soon as there is a connection."))


def _hubs(request: web.Request) -> list[str]:
    return [
        one.name for one in peers.parents(local_node_of(request)) if one.upgraded and not one.scope.project
    ]
