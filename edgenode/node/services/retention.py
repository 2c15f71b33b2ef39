"""Decides what stays on this node: fetches what is needed, evicts what is safe, erases what was retracted."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import date
from functools import partial

from edgenode.archive.cache import recall
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import retention, retractions, twins
from edgenode.model.errors import OutOfSpace
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE, SETTINGS_CHANGED
from edgenode.settings.cache import CacheSettings
from edgenode.settings.retraction import RetractionSettings

# Other programs fill and free the disk too, and tell nobody.
_POLL_SECONDS = 30
_GATHER_SECONDS = 0.25
_GRACE_STEP_SECONDS = 600
_PERIODS_SECONDS = 3600


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with (
        supervised("The cache", partial(_keep_cache, node)),
        supervised("Erasing retracted studies", partial(_count_graces, node.local)),
        supervised("Retention periods", partial(_apply_periods, node)),
    ):
        yield


async def _keep_cache(node: Node) -> None:
    with node.events.subscribe(ARCHIVE) as watch:
        while True:
            await asyncio.to_thread(_maintain_cache, node.local)
            await watch.wait(_POLL_SECONDS)
            await asyncio.sleep(_GATHER_SECONDS)


def _maintain_cache(local: LocalNode) -> None:
    settings = local.config.get(CacheSettings)
    with suppress(OutOfSpace):  # the alarm says so
        local.archive.ensure_space()
    with suppress(OutOfSpace):
        twins.share_reports(local)
    recall.process_requests(local.archive, lazy=settings.fetch == "on-demand", priors=settings.priors)


async def _count_graces(local: LocalNode) -> None:
    counted = time.monotonic()
    while True:
        grace = local.config.get(RetractionSettings).grace_days * 86400
        await asyncio.sleep(min(_GRACE_STEP_SECONDS, max(1, grace / 10)))
        now = time.monotonic()
        await asyncio.to_thread(retractions.pass_time, local, now - counted)
        counted = now


async def _apply_periods(node: Node) -> None:
    """Looks for what is due when retention is started, and then once a day."""
    done_for = None
    with node.events.subscribe(SETTINGS_CHANGED) as changes:
        while True:
            state = date.today(), await asyncio.to_thread(retention.in_force, node.local)
            while state != done_for:
                retracted = await asyncio.to_thread(retention.apply, node.local, date.today())
                done_for = None if retracted else state
            await changes.wait(_PERIODS_SECONDS)
