"""Middleware for every request: authentication, permissions, CSRF, CORS, security headers and errors."""

import asyncio
import hmac
import logging
from collections.abc import Mapping
from urllib.parse import urlencode

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from edgenode.dicom.layout import Undecodable
from edgenode.model import errors
from edgenode.model.message import Message, message
from edgenode.settings.node import NodeSettings
from edgenode.web import accounts, readers
from edgenode.web.access import NOBODY, SCOPED_PERMISSIONS, Caller, Permission, csrf_token, permissions_of
from edgenode.web.console import pages
from edgenode.web.context import (
    CALLER,
    NO_SUCH_STUDY,
    VIEW,
    audited,
    base_url,
    caller_of,
    cookie_name,
    local_node_of,
    own_path,
    prefix_of,
    protocol_of,
    settings_of,
)
from edgenode.web.listening import is_from_this_computer

log = logging.getLogger(__name__)

PERMISSIONS = web.AppKey("permissions", Mapping[web.AbstractRoute, Permission])
SCOPED_HANDLERS = web.AppKey("scoped handlers", frozenset[object])
IS_TLS_PORT = web.AppKey("is a TLS port", bool)
_STARTED = web.RequestKey("started", bool)
_SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})

STATUSES: dict[type[errors.EdgenodeError], int] = {
    errors.BadCall: 400,
    errors.BadConfig: 400,
    errors.BadDicom: 400,
    errors.BadDocument: 400,
    errors.Refused: 403,
    errors.NotFound: 404,
    Undecodable: 406,
    errors.NotHeld: 503,
    errors.Unavailable: 503,
    errors.OutOfSpace: 507,
}
# A handler that sets one of these keeps its own. Only pages do, so stored bytes can never run as one.
DEFAULT_HEADERS = {
    "Content-Security-Policy": "sandbox; default-src 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_EXPLAINED = {
    404: message("Nothing is at this address. Check the link."),
    405: message("This address does not take that kind of request."),
    413: message("That is more than this address takes at once."),
}


@web.middleware
async def require_tls(request: web.Request, handler: Handler) -> web.StreamResponse:
    """On a TLS port, sends plain HTTP to HTTPS.

    With the node's own certificate there are two exceptions, which would otherwise meet a warning: a browser
    on this computer, and the page that hands the certificate out.
    """
    if request.secure or not request.app[IS_TLS_PORT]:
        return await handler(request)
    is_for_certificate = request.method == "GET" and request.path.startswith(("/certificate", "/static/"))
    if not settings_of(request).certificate and (is_for_certificate or is_from_this_computer(request)):
        return await handler(request)
    target = "https:" + base_url(request).partition(":")[2]
    query = request.rel_url.raw_query_string
    return web.Response(
        status=308, headers={"Location": f"{target}{own_path(request)}{query and '?' + query}"}
    )


@web.middleware
async def report_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Turns an exception into an error page or a JSON error, with the right status."""
    try:
        return await handler(request)
    except web.HTTPError as error:
        if protocol_of(request) != "console" or error.status not in _EXPLAINED:
            raise
        return _failure(request, error.status, _EXPLAINED[error.status])
    except web.HTTPException:
        raise
    except errors.EdgenodeError as error:
        status = next((STATUSES[kind] for kind in type(error).__mro__ if kind in STATUSES), 500)
        if status >= 500:
            log.warning("%s %s failed: %s", request.method, route_of(request), error)
        return _failure(request, status, error.message)
    except ConnectionError:
        return _failure(request, 400, message("The connection was lost before the request ended."))
    except Exception as error:
        # An exception's text can quote a header value, so only its type and place are logged.
        log.error("%s %s failed: %s", request.method, route_of(request), _trace(error))
        return _failure(request, 500, message("The node could not do this. Its log says where it failed."))


def _trace(error: Exception) -> str:
    places, step = [], error.__traceback__
    while step:
        places.append(f"{step.tb_frame.f_globals.get('__name__')}:{step.tb_lineno}")
        step = step.tb_next
    return f"{type(error).__name__} at {' > '.join(places)}"


def route_of(request: web.BaseRequest) -> str:
    """Returns the route's pattern, which is safe to log: the path and query may name a patient."""
    match = getattr(request, "_match_info", None)
    return str(match.route.resource.canonical) if match is not None and match.route.resource else "(no route)"


def _failure(request: web.Request, status: int, problem: Message) -> web.Response:
    if request.get(_STARTED) and request.transport:
        # Too late for a status. Cutting the connection keeps half a reply from passing for a whole one.
        request.transport.abort()
    if protocol_of(request) == "console":
        response = pages.error_page(request, status, problem)
    else:
        response = web.json_response({"error": str(problem), **msgspec.to_builtins(problem)}, status=status)
    if status == 401:
        response.headers["WWW-Authenticate"] = 'Bearer realm="edgenode"'
    if status == 503:
        response.headers["Retry-After"] = "10"
    return response


@web.middleware
async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Identifies the caller, and runs the handler only if the caller has the route's permission."""
    if request.method == "OPTIONS" and "Access-Control-Request-Method" in request.headers:
        return _preflight(request)
    caller = request[CALLER] = await asyncio.to_thread(_identify, request)
    if request.match_info.http_exception:
        raise request.match_info.http_exception
    route, permission = request.match_info.route, request.app[PERMISSIONS][request.match_info.route]
    is_closed = caller.is_scoped and route.handler not in request.app[SCOPED_HANDLERS]
    if not caller.may(permission) or (is_closed and permission != Permission.PUBLIC):
        if not caller.actor:
            return _ask_to_sign_in(request)
        await audited(request, "denied", detail=f"{request.method} {route_of(request)}")
        raise errors.Refused("Your role does not allow this. Ask an administrator of this node.")
    if request.method not in _SAFE_METHODS and not caller.actor.startswith("token:"):
        await _check_csrf(request, caller)
    if caller.is_scoped and permission not in (Permission.PUBLIC, Permission.STATUS):
        await _apply_scope(request, permission)
    return await handler(request)


async def _apply_scope(request: web.Request, permission: Permission) -> None:
    """Works out what the caller may see. A study outside that is answered as one that does not exist."""
    local = local_node_of(request)

    def look() -> readers.View:
        scope = readers.profile_of(local, caller_of(request).name).scope
        return readers.view_of(local.archive, scope or readers.AccountScope())

    view = request[VIEW] = await asyncio.to_thread(look)
    key = request.match_info.get("study") if protocol_of(request) == "console" else None
    if key is not None and key not in (view.keys if permission == Permission.VIEW else view.cases):
        await audited(request, "denied", detail=f"{request.method} {route_of(request)}")
        raise errors.NotFound(NO_SUCH_STUDY)


def _identify(request: web.Request) -> Caller:
    local = local_node_of(request)
    node_role = local.config.get(NodeSettings).role
    scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        token = accounts.find_token(local.private, secret.strip())
        if not token:
            return NOBODY
        return Caller(f"token:{token.name}", token.name, token.role, permissions_of(token.role, node_role))
    if not (secret := request.cookies.get(cookie_name(request, "session"), "")):
        return NOBODY
    # A page that refreshes itself must not keep an unattended screen signed in.
    active = "X-Background" not in request.headers
    user = accounts.session_user(local.private, secret, settings_of(request).idle_minutes * 60, touch=active)
    if not user:
        return Caller("", "", "", frozenset(), csrf_token(secret))
    granted = permissions_of(user.role, node_role)
    is_scoped = readers.profile_of(local, user.name).scope is not None
    granted &= SCOPED_PERMISSIONS if is_scoped else granted
    return Caller(
        f"user:{user.name}", user.full_name or user.name, user.role, granted, csrf_token(secret), is_scoped
    )


async def _check_csrf(request: web.Request, caller: Caller) -> None:
    sent = request.headers.get("X-CSRF-Token", "")
    if not sent and request.content_type == "application/x-www-form-urlencoded":
        sent = (await pages.form_of(request)).get("csrf", "")
    # Another port of the same host can set our cookie, so the browser's word on the origin counts too.
    same_origin = request.headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
    if not (same_origin and caller.csrf and sent.isascii() and hmac.compare_digest(sent, caller.csrf)):
        raise errors.Refused("This form is out of date, or came from another site. Reload the page.")


def _ask_to_sign_in(request: web.Request) -> web.Response:
    browsing = request.method in _SAFE_METHODS and "Authorization" not in request.headers
    if protocol_of(request) != "console":
        return _failure(
            request, 401, message("Send `Authorization: Bearer` with a token from `edgenode token create`.")
        )
    if not browsing or pages.from_script(request):
        return _failure(request, 401, message("You were signed out. Sign in again."))
    query = request.rel_url.raw_query_string
    target = own_path(request) + (query and f"?{query}")
    after = "" if target == "/" else "?" + urlencode({"next": target})
    return web.Response(status=303, headers={"Location": f"{prefix_of(request)}/sign-in{after}"})


def _foreign_origin(request: web.Request) -> str:
    """Returns the Origin if it may read this reply, or "". It needs a token, as cookies are never allowed."""
    origin, allowed = request.headers.get("Origin", ""), settings_of(request).cors_origins
    if not origin or protocol_of(request) == "console":
        return ""
    return "*" if "*" in allowed else origin if origin in allowed else ""


def _preflight(request: web.Request) -> web.Response:
    if not _foreign_origin(request):
        raise errors.Refused("This origin may not call the node. Add it to `cors_origins` under [http].")
    headers = {
        "Access-Control-Allow-Methods": "GET, HEAD, POST, DELETE",
        "Access-Control-Allow-Headers": "Authorization, Accept, Content-Type, Range, Cache-Control, *",
        "Access-Control-Max-Age": "600",
    }
    return web.Response(status=204, headers=headers)


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    """Adds the security and CORS headers that the handler did not set."""
    request[_STARTED] = True
    response.headers["Server"] = "edgenode"
    for name, value in DEFAULT_HEADERS.items():
        response.headers.setdefault(name, value)
    if origin := _foreign_origin(request):
        response.headers["Access-Control-Allow-Origin"] = origin
        response.headers["Access-Control-Expose-Headers"] = "*"
        response.headers.add("Vary", "Origin")
