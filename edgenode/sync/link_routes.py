"""Joining, the hello that opens a session, and the question of which studies are still shared."""

import asyncio
import logging

from aiohttp import web

from edgenode.archive.site import Site
from edgenode.index import feeds
from edgenode.sync import invitations, lineage, peers
from edgenode.sync.messages import PROTOCOL_VERSION, Hello, Join, Studies, Welcome
from edgenode.sync.peers import Peer
from edgenode.sync.serving import host_of, read, reply, visitor_of

_MAX_JOIN_BYTES = 4096

log = logging.getLogger(__name__)


async def join(request: web.Request) -> web.Response:
    site = host_of(request).site
    peer = await asyncio.to_thread(invitations.accept, site, await read(request, Join, _MAX_JOIN_BYTES))
    log.info("%s has joined.", peer.name)
    return reply(request, _welcome(site, peer, {}))


async def hello(request: web.Request) -> web.Response:
    site, peer, message = host_of(request).site, visitor_of(request).peer, await read(request, Hello)

    def consider() -> dict[str, str]:
        if message.lazy != peer.lazy:
            peers.update(site, peer.name, lazy=message.lazy)
        # Whether a name is taken is something that a project's reader must not learn.
        return {} if peer.scope.project else lineage.consider(site, peer, message.below)

    return reply(request, _welcome(site, peer, await asyncio.to_thread(consider)))


async def outside(request: web.Request) -> web.Response:
    peer, asked = visitor_of(request).peer, await read(request, Studies)
    archive = host_of(request).site.archive_for(peer.scope.project)

    def look() -> Studies:
        archive.index.catch_up()  # a half-built index would have the child drop what it should keep
        with archive.index.db.read() as db:
            return Studies([key for key in asked.studies if not feeds.has_study(db, peer.name, key)])

    return reply(request, await asyncio.to_thread(look))


def _welcome(site: Site, peer: Peer, refused: dict[str, str]) -> Welcome:
    above = [] if peer.scope.project else sorted(peers.nodes_above(site))
    node = site.archive_for(peer.scope.project).origin
    return Welcome(PROTOCOL_VERSION, node, above, refused, bool(peer.scope.own_studies))


OPEN_ROUTES = (web.post("/v1/join", join),)
ROUTES = (web.post("/v1/hello", hello), web.post("/v1/studies/outside", outside))
