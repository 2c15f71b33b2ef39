"""Joining, the hello that opens a session, and the question of which studies are still shared."""

import asyncio
import logging
import time

from aiohttp import web

from edgenode.index import feeds
from edgenode.sync.messages import Clock, Hello, Join, Studies
from edgenode.sync.request_context import host_of, read, reply, visitor_of
from edgenode.sync.trust import invitations
from edgenode.sync.trust.handshake import consider_hello, welcome_for

_MAX_JOIN_BYTES = 4096

log = logging.getLogger(__name__)


async def join(request: web.Request) -> web.Response:
    site = host_of(request).site
    peer = await asyncio.to_thread(invitations.accept, site, await read(request, Join, _MAX_JOIN_BYTES))
    log.info("%s has joined.", peer.name)
    return reply(request, welcome_for(site, peer, {}))


async def hello(request: web.Request) -> web.Response:
    site, peer, message = host_of(request).site, visitor_of(request).peer, await read(request, Hello)
    refused = await asyncio.to_thread(consider_hello, site, peer, message)
    return reply(request, welcome_for(site, peer, refused))


async def outside(request: web.Request) -> web.Response:
    peer, asked = visitor_of(request).peer, await read(request, Studies)
    archive = host_of(request).site.archive_for(peer.scope.project)

    def look() -> Studies:
        archive.index.catch_up()  # a half-built index would have the child drop what it should keep
        with archive.index.db.read() as db:
            return Studies([key for key in asked.studies if not feeds.has_study(db, peer.name, key)])

    return reply(request, await asyncio.to_thread(look))


async def clock(request: web.Request) -> web.Response:
    """For `doctor`. Nothing else depends on it, and a project's reader is told nothing of the source."""
    return reply(request, Clock(None if visitor_of(request).peer.scope.project else time.time()))


OPEN_ROUTES = (web.post("/v1/join", join),)
ROUTES = (web.post("/v1/hello", hello), web.post("/v1/studies/outside", outside), web.get("/v1/clock", clock))
