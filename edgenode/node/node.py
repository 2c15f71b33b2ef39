"""A running node, as its services see it."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import EdgenodeError
from edgenode.runtime.events import EventBus

if TYPE_CHECKING:
    from apscheduler.schedulers.asyncio import AsyncIOScheduler

_RESTART_SECONDS = 5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Node:
    local: LocalNode
    events: EventBus
    scheduler: "AsyncIOScheduler"


@asynccontextmanager
async def supervised(name: str, work: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
    """Runs `work` in the background for the length of the block, and starts it again if it fails."""

    async def keep_running() -> None:
        while True:
            try:
                return await work()
            except EdgenodeError as error:
                log.warning("%s has paused: %s", name, error)
            except Exception:
                log.exception("%s failed, and starts again.", name)
            await asyncio.sleep(_RESTART_SECONDS)

    task = asyncio.create_task(keep_running(), name=name)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
