"""The watched folder."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from edgenode.files.watch_folder import VIA, Watcher
from edgenode.model.errors import EdgenodeError
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import SETTINGS_CHANGED, Subscription
from edgenode.settings.watch import WatchSettings

log = logging.getLogger(__name__)

_MIN_PAUSE_SECONDS = 0.2
_RETRY_SECONDS = 5


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with supervised("Watching the folder", lambda: _watch_settings(node)):
        yield


async def _watch_settings(node: Node) -> None:
    local = node.local
    with node.events.subscribe(SETTINGS_CHANGED) as wake:
        while True:
            settings = local.config.get(WatchSettings)
            if settings.folder:
                await _watch_folder(Watcher(local, settings), wake)
            else:
                await asyncio.to_thread(local.alarms.clear, VIA)
                await wake.wait()


async def _watch_folder(watcher: Watcher, wake: Subscription) -> None:
    local, settings = watcher.local, watcher.settings
    events: asyncio.Task[None] | None = None
    try:
        while local.config.get(WatchSettings) == settings:
            if (events is None or events.done()) and await asyncio.to_thread(watcher.folder.is_dir):
                events = asyncio.create_task(_relay_events(watcher.folder, wake))
            started = time.monotonic()
            try:
                backlog = await asyncio.to_thread(watcher.scan)
                timeout = settings.quiet_seconds if backlog else settings.rescan_seconds
            except EdgenodeError as error:
                await asyncio.to_thread(local.alarms.set, VIA, error.message)
                timeout = min(_RETRY_SECONDS, settings.rescan_seconds)
            # A large folder that keeps changing gets at most about half of a core.
            await asyncio.sleep(max(_MIN_PAUSE_SECONDS, min(time.monotonic() - started, _RETRY_SECONDS)))
            await wake.wait(timeout)
    finally:
        watcher.stopping = True
        if events:
            events.cancel()


async def _relay_events(folder: Path, wake: Subscription) -> None:
    from watchfiles import awatch  # Most nodes watch nothing, and need not load it.

    try:
        async for _ in awatch(folder, watch_filter=None, step=250, ignore_permission_denied=True):
            wake.event.set()
    except (OSError, RuntimeError) as error:
        log.warning("The watched folder gives no notice of changes (%s).", type(error).__name__)
