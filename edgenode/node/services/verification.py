"""Queues the verifications of the quiet hours, and gives each queued run a process of its own."""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime

from edgenode.archive.local_node import LocalNode
from edgenode.model.message import message
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import SETTINGS_CHANGED
from edgenode.verify.compare import runs, schedule

_POLL_SECONDS = 60


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async def work() -> None:
        with node.events.subscribe(SETTINGS_CHANGED) as watch:
            while True:
                await asyncio.to_thread(schedule.queue_due, node.local, datetime.now())
                while run := await asyncio.to_thread(runs.next_queued, node.local):
                    await _carry_out(node.local, run)
                await watch.wait()

    def look() -> None:
        schedule.queue_due(node.local, datetime.now())

    node.scheduler.add_job(look, "interval", seconds=_POLL_SECONDS)
    async with supervised("Verification", work):
        yield


async def _carry_out(local: LocalNode, run: int) -> None:
    arguments = ("-m", "edgenode", "--dir", str(local.folder), "verify", "--queued", str(run))
    process = await asyncio.create_subprocess_exec(sys.executable, *arguments)
    try:
        await process.wait()
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    await asyncio.to_thread(
        runs.set_state, local, run, "failed", message("Its process ended early. See the node's log.")
    )
