"""Joining, the hello that opens a session, and the question of which studies are still shared."""

import asyncio
import logging
import time

from aiohttp import web

from edgenode.sync.messages import Clock, Hello, Join, Studies
from edgenode.sync.request_context import child_of, read, reply, state_of
from edgenode.sync.trust import invitations
from edgenode.sync.trust.handshake import handle_hello, welcome_for

_MAX_JOIN_BYTES = 4096

log = logging.getLogger(__name__)


async def join(request: web.Request) -> web.Response:
    local = state_of(request).local
    peer = await asyncio.to_thread(invitations.accept, local, await read(request, Join, _MAX_JOIN_BYTES))
    log.info("%s has joined.", peer.name)
    return reply(request, welcome_for(local, peer, {}))


async def hello(request: web.Request) -> web.Response:
    local, peer, message = state_of(request).local, child_of(request).peer, await read(request, Hello)
    refused = await asyncio.to_thread(handle_hello, local, peer, message)
    return reply(request, welcome_for(local, peer, refused))


async def outside(request: web.Request) -> web.Response:
    peer, asked = child_of(request).peer, await read(request, Studies)
    archive = state_of(request).local.archive_for(peer.scope.project)

    def select() -> Studies:
        archive.index.catch_up()  # a half-built index would have the child drop what it should keep
        return Studies([key for key in asked.studies if not archive.index.feeds.has_study(peer.name, key)])

    return reply(request, await asyncio.to_thread(select))


async def clock(request: web.Request) -> web.Response:
    """For `doctor`. Nothing else depends on it, and a project's reader is told nothing of the source."""
    return reply(request, Clock(None if child_of(request).peer.scope.project else time.time()))


ROUTES = (web.post("/v1/hello", hello), web.post("/v1/studies/outside", outside), web.get("/v1/clock", clock))
