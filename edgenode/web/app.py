"""Builds the application on the HTTP port. Every route comes from `routes.py`, so each has a permission."""

import logging

from aiohttp import web
from aiohttp.abc import AbstractAccessLogger

from edgenode.archive.local_node import LocalNode
from edgenode.settings.http import HttpSettings
from edgenode.web import guard
from edgenode.web.access import Permission
from edgenode.web.console.sign_in import THROTTLE
from edgenode.web.console.study import uploads
from edgenode.web.context import LOCAL_NODE, public_prefix
from edgenode.web.routes import ROUTES, SCOPED, Table
from edgenode.web.throttle import Throttle

MAX_FORM_BYTES = 1 << 20
_SHUTDOWN_SECONDS = 2
_IDLE_SECONDS = 120

log = logging.getLogger(__name__)


def build_app(local: LocalNode, table: Table = ROUTES, *, is_tls: bool = False) -> web.Application:
    """Returns the application with the table's routes, behind the guard."""
    app = web.Application(
        middlewares=[guard.require_tls, guard.report_errors, guard.admit], client_max_size=MAX_FORM_BYTES
    )
    app[LOCAL_NODE] = local
    app[guard.IS_TLS_PORT] = is_tls
    app[guard.SCOPED_HANDLERS] = SCOPED
    app[THROTTLE] = Throttle()
    app[uploads.RESULTS] = {}
    app.on_response_prepare.append(guard.add_headers)
    permissions: dict[web.AbstractRoute, Permission] = {}
    # Some proxies take their prefix off the path, and some leave it on.
    for prefix in dict.fromkeys(("", public_prefix(local.config.get(HttpSettings)))):
        for permission, routes in table.items():
            for route in routes:
                before = len(app.router.routes())
                web.route(route.method, prefix + route.path, route.handler, **route.kwargs).register(
                    app.router
                )
                permissions |= dict.fromkeys(list(app.router.routes())[before:], permission)
    app[guard.PERMISSIONS] = permissions
    return app


def build_runner(local: LocalNode, *, is_tls: bool = False) -> web.AppRunner:
    return runner_for(build_app(local, is_tls=is_tls))


def runner_for(app: web.Application) -> web.AppRunner:
    """Returns a runner for the application, whose logs hold no request text."""
    log.addFilter(_without_request_text)
    return web.AppRunner(
        app,
        logger=log,
        access_log=log,
        access_log_class=_AccessLog,
        shutdown_timeout=_SHUTDOWN_SECONDS,
        keepalive_timeout=_IDLE_SECONDS,
    )


def _without_request_text(record: logging.LogRecord) -> bool:
    """Replaces an exception in a log record by its type. aiohttp's would quote the query and the token."""
    if record.exc_info and record.exc_info[0]:
        record.msg, record.args = f"{record.getMessage()}: {record.exc_info[0].__name__}", ()
        record.exc_info = None
    return True


class _AccessLog(AbstractAccessLogger):
    """Logs each request by its route's pattern, since paths and queries hold patients' names and IDs."""

    def log(self, request: web.BaseRequest, response: web.StreamResponse, time: float) -> None:
        self.logger.debug(
            "%s %s %d in %.0f ms", request.method, guard.route_of(request), response.status, time * 1000
        )

    @property
    def enabled(self) -> bool:
        return self.logger.isEnabledFor(logging.DEBUG)
