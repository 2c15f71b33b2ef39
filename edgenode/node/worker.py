"""The process that packs and previews. It exists only while there is work, and yields to all else.

A process, because a thread of low priority that holds the interpreter's lock would hold up a C-STORE.
"""

import asyncio
import logging
import os
import signal
import sys
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec

import edgenode
from edgenode.archive.archive import Archive
from edgenode.archive.pool import CORES, NICENESS
from edgenode.archive.site import Site
from edgenode.model.errors import Corrupt, NewerFormat, NotFound, OutOfSpace, Unavailable

_MANY_BLOCKS_BYTES = 8 << 20

log = logging.getLogger(__name__)


class Item(msgspec.Struct, frozen=True):
    digest: str
    size: int
    syntax: str = ""


class Job(msgspec.Struct, frozen=True):
    work: Literal["pack", "preview"]
    project: str
    study: str
    items: list[Item]


class Outcome(msgspec.Struct):
    damaged: list[str] = []
    try_later: str = ""


class Worker:
    """The node's end. It gives one job at a time."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._process: asyncio.subprocess.Process | None = None

    async def run(self, job: Job) -> None:
        """Raises `Unavailable` if the job should be given again later."""
        outcome = await self._ask(job)
        if outcome is None and len(job.items) > 1:
            # One object that brings a codec down must not take its neighbours' turn with it.
            for item in job.items:
                await self.run(msgspec.structs.replace(job, items=[item]))
        elif outcome is None:
            log.error(
                "Object %s stays as it is: the process that was to %s it died.", job.items[0].digest, job.work
            )
        else:
            for digest in outcome.damaged:
                await asyncio.to_thread(self._site.archive_for(job.project).blobs.on_damage, digest)
            if outcome.try_later:
                raise Unavailable(outcome.try_later)

    async def stop(self) -> None:
        """At any moment: no step leaves anything half done."""
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError):
                process.terminate()
            await process.communicate()

    async def _ask(self, job: Job) -> Outcome | None:
        if self._process is None:
            # It must run this very code, wherever the node was started from.
            paths = [str(Path(edgenode.__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", __name__, str(self._site.folder)),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
            )
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + NICENESS)
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(msgspec.json.encode(job) + b"\n")
        if line := await self._process.stdout.readline():
            return msgspec.json.decode(line, type=Outcome)
        await self.stop()
        return None


def _serve(folder: Path) -> None:
    # Ctrl-C is for the node, which ends this process in its turn. If it is killed, the input ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    with Site(folder) as site, ThreadPoolExecutor(CORES) as pool:
        for line in sys.stdin.buffer:
            job, outcome = msgspec.json.decode(line, type=Job), Outcome()
            try:
                archive = site.archive_for(job.project)
                archive.blobs.on_damage = outcome.damaged.append
                (_pack if job.work == "pack" else _preview)(archive, job, pool)
            except (OutOfSpace, Unavailable) as error:
                outcome.try_later = str(error)
            print(msgspec.json.encode(outcome).decode(), flush=True)


def _pack(archive: Archive, job: Job, pool: Executor) -> None:
    from edgenode.archive.packing import put_to_rest

    def rest(item: Item, blocks: Executor | None = None) -> None:
        with suppress(NotFound, Corrupt, NewerFormat):
            put_to_rest(archive, item.digest, blocks)

    list(pool.map(rest, [item for item in job.items if item.size < _MANY_BLOCKS_BYTES]))
    for item in job.items:
        if item.size >= _MANY_BLOCKS_BYTES:
            rest(item, pool)


def _preview(archive: Archive, job: Job, pool: Executor) -> None:
    from edgenode.archive.previewing import add_previews

    add_previews(archive, job.study, [(item.digest, item.syntax) for item in job.items], pool)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
