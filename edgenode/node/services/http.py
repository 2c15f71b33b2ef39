"""The HTTP port: the console, DICOMweb and the API."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from edgenode.model.errors import Unavailable
from edgenode.node.node import Node
from edgenode.node.sockets import socket_trouble
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.web import tls
from edgenode.web.app import build_runner
from edgenode.web.console import drafts

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    listen, port = node.site.config.get(NodeSettings).listen, node.site.config.get(HttpSettings).port
    context = tls.server_context(node.site)
    node.scheduler.add_job(drafts.forget_orphans, "interval", [node.site], hours=1)
    runner = build_runner(node.site)
    await runner.setup()
    try:
        listener = web.TCPSite(runner, listen, port, ssl_context=context)
        try:
            await listener.start()
        except OSError as error:
            raise Unavailable(
                f"Cannot listen for HTTP on {listen} port {port}: {socket_trouble(error)}. "
                f"Change http.port or node.listen in {node.site.config.path}."
            ) from None
        log.info("The console is at %s/", listener.name)
        yield
    finally:
        await runner.cleanup()
