"""Withdraws what readers find damaged, keeps the alarms about it true, and scrubs each archive in turn."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.archive.study_backlog import StudyBacklog
from edgenode.model.errors import Corrupt
from edgenode.model.message import message_of
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE, SETTINGS_CHANGED
from edgenode.settings.scrub import ScrubSettings
from edgenode.verify import damage, databases, losses, scrub

_LOOK_SECONDS = 20
_BUSY_LOOK_SECONDS = 1
# Bytes usually follow their receipt at once, and then there is nothing to withdraw.
_GRACE_SECONDS = 5
_DAY_SECONDS = 86400

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    local, mender = node.local, _Mender(node.local)
    mender.adopt()

    async def mend() -> None:
        with node.events.subscribe(ARCHIVE) as watch:
            while True:
                began = time.monotonic()
                is_busy = await asyncio.to_thread(mender.look)
                # A node that is filling up again has many losses to review, and better things to do.
                await asyncio.sleep(min(_BUSY_LOOK_SECONDS + 4 * (time.monotonic() - began), _LOOK_SECONDS))
                await watch.wait(0 if is_busy else _LOOK_SECONDS)

    async def scrub_all() -> None:
        with node.events.subscribe(SETTINGS_CHANGED) as watch:
            while True:
                for archive in local.open_archives().values():
                    await _scrub(local, archive)
                await watch.wait(min(_LOOK_SECONDS, _rest_seconds(local) or _LOOK_SECONDS))

    async with supervised("Mending", mend), supervised("Scrubbing", scrub_all):
        yield


class _Mender:
    def __init__(self, local: LocalNode) -> None:
        self._local = local
        self._reported = deque[tuple[Archive, str]]()
        self._given_up: set[str] = set()
        self._unsettled: dict[str, StudyBacklog] = {}

    def adopt(self) -> None:
        for archive in self._local.open_archives().values():
            if archive.origin not in self._unsettled:
                self._listen(archive)
                self._unsettled[archive.origin] = StudyBacklog(self._local.private, archive, "receipts")

    def look(self) -> bool:
        """Returns whether some work waits for time to pass."""
        local = self._local
        for archive in local.open_archives().values():
            is_suspect = archive.origin not in self._given_up and databases.is_suspect(archive.folder)
            if is_suspect and not _mend_files(local, archive):
                self._given_up.add(archive.origin)
        self.adopt()
        for archive, digest in {self._reported.popleft() for _ in range(len(self._reported))}:
            damage.examine_objects(local, archive, [digest])
        for unsettled in self._unsettled.values():
            unsettled.look()
            for pending in list(unsettled.studies.values()):
                if time.monotonic() - pending.since > _GRACE_SECONDS:
                    damage.examine_objects(
                        local, unsettled.archive, damage.mismatched_receipts(unsettled.archive, pending.key)
                    )
                    unsettled.settle(pending.key)
            losses.refresh(local, unsettled.archive)
        return any(unsettled.studies for unsettled in self._unsettled.values())

    def _listen(self, archive: Archive) -> None:
        def report(digest: str) -> None:
            self._reported.append((archive, digest))
            self._local.wakeup.notify()

        archive.blobs.on_damage = report


async def _scrub(local: LocalNode, archive: Archive) -> None:
    if not (rest := _rest_seconds(local)):
        return
    place = await asyncio.to_thread(scrub.due_position, local, archive, time.time(), rest)
    if place is None:
        return
    if not place:
        await asyncio.to_thread(_mend_files, local, archive)
    steps = scrub.steps(local, archive, place)
    while _rest_seconds(local):
        step = await asyncio.to_thread(next, steps, None)
        await asyncio.to_thread(scrub.save_position, local, archive, step.place if step else "", time.time())
        if not step:
            return
        await asyncio.sleep(step.bytes / 1e6 / local.config.get(ScrubSettings).megabytes_per_second)


def _rest_seconds(local: LocalNode) -> float:
    return local.config.get(ScrubSettings).every_days * _DAY_SECONDS


def _mend_files(local: LocalNode, archive: Archive) -> bool:
    """False if that takes a restart."""
    key = f"database:{archive.origin}"
    try:
        for line in databases.repair(archive.folder, exclusive=False):
            log.warning("%s", line)
            archive.index.reset()
    except Corrupt as error:
        local.alarms.set(key, message_of(error))
        return False
    local.alarms.clear(key)
    if databases.is_catalog_suspect(archive.folder):
        damage.examine_catalog(local, archive)
        databases.clear_catalog(archive.folder)
    return True
