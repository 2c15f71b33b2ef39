"""Repairs what readers find damaged, keeps the alarms about it up to date, and scrubs each archive
in turn.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.archive.study_backlog import StudyBacklog
from edgenode.model.errors import Corrupt
from edgenode.model.message import message_of
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE, SETTINGS_CHANGED
from edgenode.settings.scrub import ScrubSettings
from edgenode.verify import damage, databases, losses, scrub, unindexed, unreachable
from edgenode.verify.reconfirm import reconfirm

_POLL_SECONDS = 20
_BUSY_POLL_SECONDS = 1
# Bytes usually follow their receipt at once, and then there is nothing to withdraw.
_GRACE_SECONDS = 5
_DAY_SECONDS = 86400
_REINDEX_SECONDS = 3600
_LOSS_SEARCH_PAUSE = 100

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    local, repairer = node.local, _Repairer(node.local)
    repairer.track_new_archives()

    async def repair() -> None:
        with node.events.subscribe(ARCHIVE) as watch:
            while True:
                began = time.monotonic()
                is_busy = await asyncio.to_thread(repairer.step)
                # A node that is filling up again has many losses to review, and better things to do.
                await asyncio.sleep(min(_BUSY_POLL_SECONDS + 4 * (time.monotonic() - began), _POLL_SECONDS))
                await watch.wait(0 if is_busy else _POLL_SECONDS)

    async def scrub_all() -> None:
        with node.events.subscribe(SETTINGS_CHANGED) as watch:
            while True:
                for archive in local.open_archives().values():
                    await _scrub(local, archive)
                await watch.wait(min(_POLL_SECONDS, _interval_seconds(local) or _POLL_SECONDS))

    async with (
        supervised("Repairing", repair),
        supervised("Scrubbing", scrub_all),
        supervised("Looking for lost studies", partial(_watch_for_loss, node)),
        supervised("Indexing again", partial(_retry_unindexed, local)),
    ):
        yield


async def _watch_for_loss(node: Node) -> None:
    with node.events.subscribe(ARCHIVE) as changes:
        while True:
            # A restored node confirms its copies again within moments, and that needs no alarm.
            await asyncio.sleep(_GRACE_SECONDS)
            began = time.monotonic()
            await asyncio.to_thread(unreachable.refresh, node.local)
            # The search reads every evicted object's row, so a large archive is searched less often.
            await asyncio.sleep(_LOSS_SEARCH_PAUSE * (time.monotonic() - began))
            await changes.wait()


async def _retry_unindexed(local: LocalNode) -> None:
    while True:
        for archive in local.open_archives().values():
            await asyncio.to_thread(unindexed.retry, local, archive)
        await asyncio.sleep(_REINDEX_SECONDS)


class _Repairer:
    def __init__(self, local: LocalNode) -> None:
        self._local = local
        self._given_up: set[str] = set()
        self._backlogs: dict[str, StudyBacklog] = {}

    def track_new_archives(self) -> None:
        for archive in self._local.open_archives().values():
            if archive.origin not in self._backlogs:
                self._backlogs[archive.origin] = StudyBacklog(
                    self._local.private, archive, "receipts", self._era
                )

    def _era(self) -> str:
        """Changes when an incarnation ends, whose receipts must then all be written again."""
        return "".join(f" {name}" for name in sorted(self._local.incarnations.ended()))

    def step(self) -> bool:
        """Does the repairs that are due. Returns whether some must wait a little longer."""
        local = self._local
        for archive in local.open_archives().values():
            is_suspect = archive.origin not in self._given_up and databases.is_suspect(archive.folder)
            if is_suspect and not _repair_files(local, archive):
                self._given_up.add(archive.origin)
        self.track_new_archives()
        for archive in local.open_archives().values():
            reports = archive.blobs.damage_reports
            damage.examine_objects(local, archive, list({reports.popleft() for _ in range(len(reports))}))
        for backlog in self._backlogs.values():
            backlog.poll_changes()
            due = [
                key for key, one in backlog.studies.items() if time.monotonic() - one.since > _GRACE_SECONDS
            ]
            if due:
                reconfirm(local, backlog.archive, due)
            for key in due:
                damage.examine_objects(
                    local, backlog.archive, damage.mismatched_receipts(backlog.archive, key)
                )
                backlog.mark_done(key)
            losses.refresh(local, backlog.archive)
            unindexed.refresh(local, backlog.archive)
        return any(backlog.studies for backlog in self._backlogs.values())


async def _scrub(local: LocalNode, archive: Archive) -> None:
    if not (rest := _interval_seconds(local)):
        return
    place = await asyncio.to_thread(scrub.due_position, local, archive, time.time(), rest)
    if place is None:
        return
    if not place:
        await asyncio.to_thread(_repair_files, local, archive)
    steps = scrub.steps(local, archive, place)
    while _interval_seconds(local):
        step = await asyncio.to_thread(next, steps, None)
        await asyncio.to_thread(scrub.save_position, local, archive, step.place if step else "", time.time())
        if not step:
            return
        await asyncio.sleep(step.bytes / 1e6 / local.config.get(ScrubSettings).megabytes_per_second)


def _interval_seconds(local: LocalNode) -> float:
    return local.config.get(ScrubSettings).every_days * _DAY_SECONDS


def _repair_files(local: LocalNode, archive: Archive) -> bool:
    """Repairs an archive's SQLite files. Returns False if that needs a restart."""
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
