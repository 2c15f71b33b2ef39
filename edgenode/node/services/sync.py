"""The sync port, and the links to parents."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edgenode.node.node import Node, supervised
from edgenode.sync.manager import Manager
from edgenode.sync.request_context import Host
from edgenode.sync.server import listening


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    host = Host(node.site, node.signals)
    manager = Manager(host, node.scheduler)
    async with (
        listening(host),
        supervised("Replication", manager.keep_links),
        supervised("Posting the links' state", manager.keep_posting),
    ):
        yield
