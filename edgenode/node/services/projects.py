"""Keeps every research project's copies up to date while the node runs."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from edgenode.archive.local_node import Site
from edgenode.deid.project import consent, copier, ledger, projects
from edgenode.deid.project.tables import locked
from edgenode.model.errors import EdgenodeError
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE

_RETRY_SECONDS = 10
_MEND_SECONDS = 900


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with supervised("De-identification", lambda: _follow(node)):
        yield


async def _follow(node: Node) -> None:
    site, mend_at = node.site, 0.0
    with node.signals.watch(ARCHIVE) as watch:
        while True:
            if time.monotonic() >= mend_at:
                await asyncio.to_thread(_each, site, _mend)
                mend_at = time.monotonic() + _MEND_SECONDS
            await asyncio.to_thread(consent.announce, site)
            outcomes = await asyncio.to_thread(_each, site, copier.step)
            if not any(outcomes) and not any(await asyncio.to_thread(_each, site, copier.propose_next)):
                await watch.wait(_RETRY_SECONDS if None in outcomes else _MEND_SECONDS)


def _mend(site: Site, name: str) -> bool:
    with locked(site, name):
        ledger.mend(site, projects.get(site, name))
    return False


def _each(site: Site, work: Callable[[Site, str], bool]) -> list[bool | None]:
    """For each project, whether it has more to do; None if it failed, which never holds up the others."""
    outcomes: list[bool | None] = []
    for name in projects.names(site):
        alarm = f"project:{name}:{work.__name__}"
        try:
            outcomes.append(work(site, name))
            site.alarms.clear(alarm)
        except (EdgenodeError, OSError) as error:
            site.alarms.set(alarm, f"Project {name} has paused. {error}")
            outcomes.append(None)
    return outcomes
