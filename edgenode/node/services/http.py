"""The HTTP port: the console, DICOMweb and the API."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from edgenode.model import sockets
from edgenode.node.node import Node
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.web import tls
from edgenode.web.app import build_runner
from edgenode.web.console.reading import drafts

# A draft may name its patient, so it must not outlive an erasure for long.
_DRAFTS_SECONDS = 10

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    listen, port = node.local.config.get(NodeSettings).listen, node.local.config.get(HttpSettings).port
    context = tls.server_context(node.local)
    node.scheduler.add_job(drafts.forget_orphans, "interval", [node.local], seconds=_DRAFTS_SECONDS)
    runner = build_runner(node.local)
    await runner.setup()
    try:
        listener = web.SockSite(runner, sockets.listener(listen, port, "http.port"), ssl_context=context)
        await listener.start()
        log.info("The console is at %s/", listener.name)
        yield
    finally:
        await runner.cleanup()
