"""The routes by which a child reports its health."""

import asyncio

from aiohttp import web

from edgenode.sync.fleet import diagnostics, sites
from edgenode.sync.fleet.reports import Report
from edgenode.sync.request_context import child_of, read, reply, state_of

_MAX_REPORT_BYTES = 2 << 20


async def health(request: web.Request) -> web.Response:
    report = await read(request, Report, _MAX_REPORT_BYTES)
    await asyncio.to_thread(sites.record, state_of(request).local, child_of(request).peer, report)
    return reply(request, {})


async def diagnose(request: web.Request) -> web.Response:
    said = await read(request, diagnostics.Diagnostics, _MAX_REPORT_BYTES)
    await asyncio.to_thread(diagnostics.keep, state_of(request).local, child_of(request).peer.name, said.text)
    return reply(request, {})


ROUTES = (web.post("/v1/health", health), web.post("/v1/diagnostics", diagnose))
