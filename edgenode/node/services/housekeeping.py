"""Keeps the databases and the memory of a quiet node small."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edgenode.node import memory
from edgenode.node.node import Node
from edgenode.storage.wal_truncate import Trimmer

_LOOK_SECONDS = 10


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    trimmer = Trimmer()

    def trim() -> None:
        trimmer.trim(
            {node.local.folder, *(archive.folder for archive in node.local.open_archives().values())}
        )
        memory.give_back()

    node.scheduler.add_job(trim, "interval", seconds=_LOOK_SECONDS)
    yield
