"""The route by which a child reports health."""

import asyncio

from aiohttp import web

from edgenode.sync.fleet import sites
from edgenode.sync.fleet.reports import Report
from edgenode.sync.request_context import child_of, read, reply, state_of

_MAX_REPORT_BYTES = 2 << 20


async def health(request: web.Request) -> web.Response:
    report = await read(request, Report, _MAX_REPORT_BYTES)
    await asyncio.to_thread(sites.record, state_of(request).local, child_of(request).peer, report)
    return reply(request, {})


ROUTES = (web.post("/v1/health", health),)
