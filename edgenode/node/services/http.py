"""The HTTP port: the console, DICOMweb and the API."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from edgenode.archive.local_node import LocalNode
from edgenode.model import sockets
from edgenode.node.node import Node, supervised
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.web import readers, tls
from edgenode.web.app import build_runner
from edgenode.web.console.reading import drafts
from edgenode.web.listening import listening

# A draft may name its patient, so it must not outlive an erasure for long.
_DRAFTS_SECONDS = 10
_REST_FACTOR = 3

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    listen, port = node.local.config.get(NodeSettings).listen, node.local.config.get(HttpSettings).port
    context = tls.server_context(node.local)
    node.scheduler.add_job(drafts.forget_orphans, "interval", [node.local], seconds=_DRAFTS_SECONDS)
    if context and not node.local.config.get(HttpSettings).certificate:
        node.scheduler.add_job(tls.renew, "interval", [node.local, context], days=1)
    runner = build_runner(node.local, is_tls=bool(context))
    async with (
        listening(runner, sockets.listener(listen, port, "http.port"), context),
        supervised("Preparing readers' lists", partial(_prepare_views, node.local)),
    ):
        host = f"[{listen}]" if ":" in listen else listen
        log.info("The console is at %s://%s:%d/", "https" if context else "http", host, port)
        yield


async def _prepare_views(local: LocalNode) -> None:
    """Works out what each reader's scope covers, which at a large hub would delay their first page
    by seconds.
    """
    for reader in await asyncio.to_thread(readers.all_readers, local):
        if reader.profile.scope:
            began = time.monotonic()
            await asyncio.to_thread(readers.view_of, local.archive, reader.profile.scope)
            await asyncio.sleep(_REST_FACTOR * (time.monotonic() - began))
