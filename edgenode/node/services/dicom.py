"""The DICOM ports."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edgenode.dimse.server import Server
from edgenode.node.node import Node


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    server = Server(node.site)
    try:
        server.start()
        yield
    finally:
        await asyncio.to_thread(server.stop)
