"""The sync port. Every request but a join shows a child's credential, and reaches that child's feed alone."""

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from edgenode.model import errors, sockets
from edgenode.model.modules import modules_of
from edgenode.runtime.events import SITE
from edgenode.settings.node import NodeSettings
from edgenode.settings.sync import SyncSettings
from edgenode.sync.client import HEADER_BYTES, keep_queue_short
from edgenode.sync.messages import SESSION_HEADER
from edgenode.sync.request_context import HOST, VISITOR, Host, credential_of, host_of, reply, visitor_of
from edgenode.sync.trust import peers, rotation
from edgenode.sync.trust.certificate import certificate_path, server_context

MAX_REQUESTS_PER_PEER = 64
_BACKLOG = 1024
_OPEN = web.AppKey("open requests", dict[int, web.Request])
# Each module here named `*_routes` has `ROUTES`, and may have `OPEN_ROUTES`, which need no credential.
_MODULES = modules_of("edgenode.sync", "*_routes")
_OPEN_ROUTES = [route for module in _MODULES for route in getattr(module, "OPEN_ROUTES", ())]
_PEER_ROUTES = [route for module in _MODULES for route in module.ROUTES]
_OPEN_HANDLERS = {route.handler for route in _OPEN_ROUTES}
# In CouchDB's words, so that stock clients understand them.
_STATUSES: dict[type[Exception], tuple[int, str]] = {
    errors.BadCall: (400, "bad_request"),
    errors.BadConfig: (400, "bad_request"),
    errors.Refused: (403, "forbidden"),
    errors.NotFound: (404, "not_found"),
    TimeoutError: (408, "timeout"),
    errors.OutOfSpace: (507, "insufficient_storage"),
}

log = logging.getLogger(__name__)


@asynccontextmanager
async def listening(host: Host) -> AsyncIterator[None]:
    app = web.Application(middlewares=[_answer_errors, _authenticate])
    app[HOST], app[_OPEN] = host, {}
    app.add_routes([*_OPEN_ROUTES, *_PEER_ROUTES])
    app.on_response_prepare.append(_stamp)
    runner = web.AppRunner(
        app, access_log=None, handler_cancellation=True, shutdown_timeout=0.1, keepalive_timeout=75
    )
    context = await asyncio.to_thread(server_context, host.site)
    await runner.setup()
    watching = asyncio.create_task(_follow_trust(app, context))
    try:
        await web.SockSite(runner, _bound(host), ssl_context=context, backlog=_BACKLOG).start()
        yield
    finally:
        watching.cancel()
        await runner.cleanup()


async def _follow_trust(app: web.Application, context: ssl.SSLContext) -> None:
    """Takes up a new certificate, and hangs up on revoked peers, whose open polls would otherwise run on."""
    site = app[HOST].site
    with app[HOST].signals.watch(SITE) as watch:
        while await watch.wait():
            context.load_cert_chain(certificate_path(site))
            valid = await asyncio.to_thread(peers.valid_credentials, site)
            for request in list(app[_OPEN].values()):
                if peers.hashed(credential_of(request)) not in valid and request.transport:
                    request.transport.abort()


def _bound(host: Host) -> socket.socket:
    address, port = host.site.config.get(NodeSettings).listen, host.site.config.get(SyncSettings).port
    listener = sockets.listener(address, port, "sync.port")
    keep_queue_short(listener)
    return listener


@web.middleware
async def _answer_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPException as error:
        status, name, reason = error.status, error.reason.lower().replace(" ", "_"), error.text
    except (errors.EdgenodeError, TimeoutError) as error:
        status, name = _STATUSES.get(type(error), (503, "unavailable"))
        reason = str(error)
        if status == 503:  # its own words may name files, servers or other sites
            log.warning("A peer's request failed: %s", error)
            reason = "The node cannot serve this now. Its log has the details."
    except ConnectionError:
        status, name, reason = 400, "bad_request", "The connection was cut."
    # Once an answer has begun, the only way to disown it is to hang up.
    if request.writer.output_size and request.transport:
        request.transport.abort()
    return reply(request, {"error": name, "reason": reason}, status)


@web.middleware
async def _authenticate(request: web.Request, handler: Handler) -> web.StreamResponse:
    if request.match_info.handler in _OPEN_HANDLERS:
        return await handler(request)
    host, credential = host_of(request), credential_of(request)
    peer = peers.with_credential(host.site, credential)
    peer = peer or await asyncio.to_thread(rotation.with_new_credential, host.site, credential)
    if not peer or peer.revoked:
        known = "was revoked" if peer else "is not known"
        raise web.HTTPUnauthorized(text=f"This link's credential {known}. Ask for a new invitation.")
    visitor = request[VISITOR] = host.visitor(peer)
    if visitor.requests >= MAX_REQUESTS_PER_PEER:
        raise web.HTTPTooManyRequests(text=f"A peer may have {MAX_REQUESTS_PER_PEER} requests open.")
    visitor.hear(HEADER_BYTES)
    visitor.requests += 1
    request.app[_OPEN][id(request)] = request
    try:
        response = await handler(request)
        visitor.activity.count(sent=HEADER_BYTES + (response.content_length or 0))
        visitor.hear(0)
        return response
    finally:
        visitor.requests -= 1
        del request.app[_OPEN][id(request)]


async def _stamp(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["Server"] = "edgenode"
    response.headers.popall("Date", None)
    if VISITOR in request:
        response.headers[SESSION_HEADER] = host_of(request).session_for(visitor_of(request).peer)
