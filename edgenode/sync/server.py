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
from edgenode.model.message import Message, message, message_of
from edgenode.runtime.events import SETTINGS_CHANGED
from edgenode.settings.node import NodeSettings
from edgenode.settings.sync import SyncSettings
from edgenode.sync import releases
from edgenode.sync.catalog import routes as catalog_routes
from edgenode.sync.catalog import summary_routes
from edgenode.sync.client import HEADER_BYTES, keep_queue_short
from edgenode.sync.fleet import routes as fleet_routes
from edgenode.sync.messages import SESSION_HEADER, error_body
from edgenode.sync.objects import routes as object_routes
from edgenode.sync.request_context import CHILD, STATE, ServerState, child_of, credential_of, reply, state_of
from edgenode.sync.trust import peers, rotation
from edgenode.sync.trust import routes as trust_routes
from edgenode.sync.trust.certificate import certificate_path, server_context

MAX_REQUESTS_PER_PEER = 64
_BACKLOG = 1024
_HANDSHAKE_PATHS = ("/v1/hello", "/v1/ping")
_OPEN = web.AppKey("open requests", dict[int, web.Request])
_REVOKED = message("This link's credential was revoked. Ask for a new invitation.")
_UNKNOWN = message("This link's credential is not known. Ask for a new invitation.")
# These need no credential.
_OPEN_ROUTES = (
    web.get("/", catalog_routes.welcome),
    web.post("/_session", catalog_routes.open_session),
    web.post("/v1/join", trust_routes.join),
)
_PEER_ROUTES = (
    *trust_routes.ROUTES,
    *catalog_routes.ROUTES,
    *summary_routes.ROUTES,
    *object_routes.ROUTES,
    *fleet_routes.ROUTES,
    *releases.ROUTES,
)
_OPEN_HANDLERS = {route.handler for route in _OPEN_ROUTES}
# In CouchDB's words, so that third-party clients understand them.
_STATUSES: dict[type[Exception], tuple[int, str]] = {
    errors.BadCall: (400, "bad_request"),
    errors.BadConfig: (400, "bad_request"),
    errors.Refused: (403, "forbidden"),
    errors.Cloned: (409, "conflict"),
    errors.NotFound: (404, "not_found"),
    TimeoutError: (408, "timeout"),
    errors.OutOfSpace: (507, "insufficient_storage"),
}

log = logging.getLogger(__name__)


@asynccontextmanager
async def listening(server: ServerState) -> AsyncIterator[None]:
    app = web.Application(middlewares=[_answer_errors, _authenticate])
    app[STATE], app[_OPEN] = server, {}
    app.add_routes([*_OPEN_ROUTES, *_PEER_ROUTES])
    app.on_response_prepare.append(_stamp)
    runner = web.AppRunner(
        app, access_log=None, handler_cancellation=True, shutdown_timeout=0.1, keepalive_timeout=75
    )
    context = await asyncio.to_thread(server_context, server.local)
    await runner.setup()
    watching = asyncio.create_task(_watch_trust(app, context))
    try:
        await web.SockSite(runner, _bound(server), ssl_context=context, backlog=_BACKLOG).start()
        yield
    finally:
        watching.cancel()
        await runner.cleanup()


async def _watch_trust(app: web.Application, context: ssl.SSLContext) -> None:
    """Takes up a new certificate, and hangs up on revoked peers, whose open polls would otherwise run on."""
    local = app[STATE].local
    with app[STATE].events.subscribe(SETTINGS_CHANGED) as watch:
        while await watch.wait():
            context.load_cert_chain(certificate_path(local))
            valid = await asyncio.to_thread(peers.valid_credentials, local)
            for request in list(app[_OPEN].values()):
                if peers.hashed(credential_of(request)) not in valid and request.transport:
                    request.transport.abort()


def _bound(server: ServerState) -> socket.socket:
    address, port = server.local.config.get(NodeSettings).listen, server.local.config.get(SyncSettings).port
    listener = sockets.listener(address, port, "sync.port")
    keep_queue_short(listener)
    return listener


@web.middleware
async def _answer_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPException as error:
        status, name, reason = error.status, error.reason.lower().replace(" ", "_"), Message(error.text or "")
    except (errors.EdgenodeError, TimeoutError) as error:
        status, name = _STATUSES.get(type(error), (503, "unavailable"))
        reason = message_of(error)
        if status == 503:  # its own words may name files, servers or other sites
            log.warning("A peer's request failed: %s", error)
            reason = message("The node cannot serve this now. Its log has the details.")
    except ConnectionError:
        status, name, reason = 400, "bad_request", message("The connection was cut.")
    # Once an answer has begun, the only way to disown it is to hang up.
    if request.writer.output_size and request.transport:
        request.transport.abort()
    return reply(request, error_body(name, reason), status)


@web.middleware
async def _authenticate(request: web.Request, handler: Handler) -> web.StreamResponse:
    if request.match_info.handler in _OPEN_HANDLERS:
        return await handler(request)
    server, credential = state_of(request), credential_of(request)
    peer = peers.with_credential(server.local, credential)
    peer = peer or await asyncio.to_thread(rotation.with_new_credential, server.local, credential)
    if not peer or peer.revoked:
        return reply(request, error_body("unauthorized", _REVOKED if peer else _UNKNOWN), 401)
    child = request[CHILD] = server.child(peer)
    if child.requests >= MAX_REQUESTS_PER_PEER:
        reason = message("A peer may have {limit} requests open.", limit=MAX_REQUESTS_PER_PEER)
        return reply(request, error_body("too_many_requests", reason), 429)
    child.record_contact(HEADER_BYTES)
    is_stream = request.path not in _HANDSHAKE_PATHS
    child.requests += 1
    child.streams += is_stream
    request.app[_OPEN][id(request)] = request
    try:
        response = await handler(request)
        child.activity.count(sent=HEADER_BYTES + (response.content_length or 0))
        child.record_contact(0)
        return response
    finally:
        child.requests -= 1
        child.streams -= is_stream
        del request.app[_OPEN][id(request)]


async def _stamp(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["Server"] = "edgenode"
    response.headers.popall("Date", None)
    if CHILD in request:
        response.headers[SESSION_HEADER] = state_of(request).session_for(child_of(request).peer)
