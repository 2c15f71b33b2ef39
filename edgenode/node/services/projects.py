"""Keeps every research project's copies up to date while the node runs."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from edgenode.archive.local_node import LocalNode
from edgenode.deid.project import consent, copier, ledger, projects, recheck
from edgenode.deid.project.tables import locked
from edgenode.model.errors import EdgenodeError
from edgenode.model.message import message
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE

_RETRY_SECONDS = 10
_REPAIR_SECONDS = 900


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with supervised("De-identification", lambda: _keep_copying(node)):
        yield


async def _keep_copying(node: Node) -> None:
    local, repair_at = node.local, 0.0
    with node.events.subscribe(ARCHIVE) as watch:
        while True:
            if time.monotonic() >= repair_at:
                await asyncio.to_thread(_each, local, _repair)
                repair_at = time.monotonic() + _REPAIR_SECONDS
            await asyncio.to_thread(consent.announce, local)
            outcomes = await asyncio.to_thread(_each, local, copier.step)
            if not any(outcomes) and not any(await asyncio.to_thread(_each, local, _background)):
                await watch.wait(_RETRY_SECONDS if None in outcomes else _REPAIR_SECONDS)


def _repair(local: LocalNode, name: str) -> bool:
    with locked(local, name):
        ledger.repair(local, projects.get(local, name))
    return False


def _background(local: LocalNode, name: str) -> bool:
    """Does one piece of the work that can wait: checking an old copy again, or proposing masks."""
    return recheck.step(local, name) or copier.propose_next(local, name)


def _each(local: LocalNode, work: Callable[[LocalNode, str], bool]) -> list[bool | None]:
    """Runs a step for each project, and returns whether each has more to do, or None if it failed."""
    outcomes: list[bool | None] = []
    for name in projects.names(local):
        alarm = f"project:{name}:{work.__name__}"
        try:
            outcomes.append(work(local, name))
            local.alarms.clear(alarm)
        except (EdgenodeError, OSError) as error:
            local.alarms.set(alarm, message("Project {name} has paused. {error}", name=name, error=error))
            outcomes.append(None)
    return outcomes
