"""Keeps the databases and the memory of a quiet node small."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edgenode.node import memory
from edgenode.node.node import Node
from edgenode.storage.wal_truncate import WalTruncator

_POLL_SECONDS = 10


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    trimmer = WalTruncator()

    def trim() -> None:
        trimmer.trim(
            {node.local.folder, *(archive.folder for archive in node.local.open_archives().values())}
        )
        memory.give_back()

    node.scheduler.add_job(trim, "interval", seconds=_POLL_SECONDS)
    yield
