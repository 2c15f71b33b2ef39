"""The sync port, and the links to parents."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edgenode.node.node import Node, supervised
from edgenode.sync.manager import Manager
from edgenode.sync.request_context import ServerState
from edgenode.sync.server import listening


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    server = ServerState(node.local, node.events)
    manager = Manager(server, node.scheduler)
    async with (
        listening(server),
        supervised("Replication", manager.keep_links),
        supervised("Posting the links' state", manager.keep_publishing),
    ):
        yield
