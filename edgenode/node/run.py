"""Starts every service of a node, and stops them on SIGTERM or Ctrl-C."""

import asyncio
import gc
import logging
import resource
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from edgenode.archive.indexer import run_indexers
from edgenode.archive.local_node import LocalNode
from edgenode.node import logs, memory, systemd
from edgenode.node.node import Node, supervised
from edgenode.node.services import (
    announcing,
    cases,
    couchdb,
    dicom,
    drives,
    filters,
    fleet,
    housekeeping,
    http,
    packing,
    projects,
    retention,
    scrubbing,
    sync,
    urgency,
    verification,
    watch,
)
from edgenode.runtime.events import SETTINGS_CHANGED, EventBus
from edgenode.runtime.run_lock import hold_run_lock
from edgenode.settings.log import LogSettings
from edgenode.sync.lifecycle import cloned

SERVICES = (
    couchdb,
    dicom,
    http,
    retention,
    packing,
    projects,
    scrubbing,
    fleet,
    sync,
    housekeeping,
    urgency,
    filters,
    cases,
    verification,
    watch,
    drives,
    announcing,
)
"""Started in this order, and stopped in the reverse."""

_WORKER_THREADS = 16
# A command that began before the node did may still be writing to its file.
_ABANDONED_SECONDS = 600

log = logging.getLogger(__name__)


async def run(local: LocalNode) -> None:
    logs.apply(local.config.get(LogSettings), local.name)
    memory.keep_buffers()
    # A hub has four connections for each child, and the usual soft limit is 1,024 files.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    loop = asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(_WORKER_THREADS, "work"))
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    scheduler = AsyncIOScheduler(job_defaults={"coalesce": True, "misfire_grace_time": None})
    node = Node(local, EventBus(), scheduler)

    async with AsyncExitStack() as stack:
        stack.enter_context(hold_run_lock(local.folder))
        await asyncio.to_thread(local.archive_for, "")  # a store that cannot be opened stops the node here
        scheduler.start()
        stack.callback(scheduler.shutdown, wait=False)
        stack.enter_context(run_indexers(local, node.events))
        await stack.enter_async_context(supervised("Clearing up", partial(_keep_scratch_clear, local)))
        for service in SERVICES:
            await stack.enter_async_context(service.serve(node))
        gc.freeze()  # what start-up made stays for good, and need not be scanned again
        log.info("Node %s is ready.", local.name)
        async with (
            supervised("The watchdog", systemd.keep_watchdog_fed),
            supervised("Watching for a new name", partial(_stop_for_new_name, node, stop)),
        ):
            systemd.notify("READY=1")
            await stop.wait()
        if not cloned.is_requested(local.folder):  # for that, the same process starts again
            systemd.notify("STOPPING=1")
        log.info("Node %s is stopping.", local.name)


async def _stop_for_new_name(node: Node, stop: asyncio.Event) -> None:
    with node.events.subscribe(SETTINGS_CHANGED) as changes:
        while not cloned.is_requested(node.local.folder):
            await changes.wait()
    stop.set()


def _clear_scratch(local: LocalNode, seen: dict[Path, int]) -> None:
    """Deletes the half-received files that a crash left. None of them was acknowledged.

    A file counts as abandoned when it has not changed since the last call. Its age would depend on the clock.
    """
    earlier = dict(seen)
    seen.clear()
    for path in (*local.archive.folder.glob("incoming/*"), *local.folder.glob("projects/*/incoming/*")):
        with suppress(OSError):
            seen[path] = path.stat().st_mtime_ns
            if earlier.get(path) == seen[path]:
                path.unlink()


async def _keep_scratch_clear(local: LocalNode) -> None:
    seen: dict[Path, int] = {}
    while True:
        await asyncio.to_thread(_clear_scratch, local, seen)
        await asyncio.sleep(_ABANDONED_SECONDS)
