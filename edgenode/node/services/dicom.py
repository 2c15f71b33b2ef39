"""The DICOM ports, and the calls that the node makes to devices."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edgenode.dimse import commitment, outbound_jobs
from edgenode.dimse.server import serve_node
from edgenode.node.node import Node, supervised


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    commitment.recover(node.local)
    server = serve_node(node.local)
    try:
        async with supervised("Calling DICOM devices", lambda: outbound_jobs.run(node.local, node.events)):
            yield
    finally:
        await asyncio.to_thread(server.close)
