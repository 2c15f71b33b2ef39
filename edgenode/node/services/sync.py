"""The sync port, and the links to parents."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from edgenode.node.node import Node, supervised
from edgenode.runtime.events import SETTINGS_CHANGED
from edgenode.sync.link import BACKOFF
from edgenode.sync.manager import Manager
from edgenode.sync.request_context import ServerState
from edgenode.sync.server import listening
from edgenode.sync.trust import pending


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    server = ServerState(node.local, node.events)
    manager = Manager(server, node.scheduler)
    async with (
        listening(server),
        supervised("Replication", manager.keep_links),
        supervised("Posting the links' state", manager.keep_publishing),
        supervised("Joining", partial(_keep_joining, node)),
    ):
        yield


async def _keep_joining(node: Node) -> None:
    failures = 0
    with node.events.subscribe(SETTINGS_CHANGED) as changes:
        while True:
            failures = failures + 1 if await pending.try_to_join(node.local) else 0
            await changes.wait(BACKOFF.delay(failures) if failures else None)
