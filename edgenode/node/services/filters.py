"""Keeps the alarms about stored filters up to date."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from edgenode.node import stored_filters
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import SETTINGS_CHANGED

# A hub's links change often, and a review reads all of them.
_GATHER_SECONDS, _LONGEST_SECONDS = 2, 60


async def _keep_reviewing(node: Node) -> None:
    with node.events.subscribe(SETTINGS_CHANGED) as changes:
        while True:
            await asyncio.to_thread(stored_filters.review, node.local)
            await asyncio.sleep(_GATHER_SECONDS)
            await changes.wait(_LONGEST_SECONDS)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with supervised("Checking filters", partial(_keep_reviewing, node)):
        yield
