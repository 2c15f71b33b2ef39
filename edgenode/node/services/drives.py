"""Does the backups and courier trips that the console asks for, and a daily backup to a drive that
has one.
"""

import asyncio
import os
import threading
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from edgenode.archive.local_node import LocalNode
from edgenode.deid.project import projects
from edgenode.model.errors import BadCall, Corrupt, EdgenodeError, Unavailable
from edgenode.model.message import Message, message
from edgenode.node.node import Node, supervised
from edgenode.runtime import audit, drives
from edgenode.runtime.drives import Job
from edgenode.runtime.events import SETTINGS_CHANGED
from edgenode.runtime.status_store import HEALTH
from edgenode.settings.node import NodeSettings
from edgenode.sync.trust import peers
from edgenode.verify.backup import plan

ALARM = "backup"
_POLL_SECONDS = 60
_DAY = 86400
_RETRY_SECONDS = 3600
_LATE_DAYS = 8
_SNAPSHOTS_KEPT = 30
_INTERRUPTED = message("It was interrupted, as by a power cut. Do it again.")


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    stopping = threading.Event()
    async with supervised("USB drives", partial(_keep_working, node, stopping)):
        try:
            yield
        finally:
            stopping.set()


async def _keep_working(node: Node, stopping: threading.Event) -> None:
    store = node.local.status_store
    if (job := drives.last_job(store)) and job.state == "running":
        drives.save_job(store, replace(job, state="failed", lines=[_INTERRUPTED]))
    with node.events.subscribe(SETTINGS_CHANGED) as changes:
        while True:
            await asyncio.to_thread(step, node.local, stopping)
            await changes.wait(_POLL_SECONDS)


def step(local: LocalNode, stopping: threading.Event) -> None:
    if daily := _daily_backup(local, drives.last_job(local.status_store)):
        with suppress(BadCall):  # A person has asked for something.
            drives.ask(local.status_store, daily)
    if (job := drives.last_job(local.status_store)) and job.state == "asked":
        _Work(local, job, stopping).run()
    age = _backup_age(local)
    if plan.passphrase(local) and (age is None or age > _LATE_DAYS * _DAY):
        local.alarms.set(
            ALARM, message("There is no recent backup. Plug in the backup drive, and see USB drives.")
        )
    else:
        local.alarms.clear(ALARM)


def _backup_age(local: LocalNode) -> float | None:
    at = local.status_store.read(HEALTH).get("backup")
    return None if at is None else abs(time.time() - at)


def _daily_backup(local: LocalNode, last: Job | None) -> Job | None:
    """Only to a drive on which a person has begun one, so that a visitor's drive gets nothing."""
    is_recent = last and last.state == "failed" and abs(time.time() - last.at) < _RETRY_SECONDS
    age = _backup_age(local)
    if not plan.passphrase(local) or is_recent or (age is not None and age < _DAY):
        return None
    found = drives.mounted(local.config.get(NodeSettings).drives, local.folder)
    return next(
        (Job("backup", str(one.path)) for one in found if os.path.isdir(plan.folder_on(one.path, local))),
        None,
    )


class _Work:
    def __init__(self, local: LocalNode, job: Job, stopping: threading.Event) -> None:
        self._local, self._job, self._stopping = local, job, stopping
        self._lines: list[Message] = []

    def run(self) -> None:
        local = self._local
        self._save(state="running")
        try:
            drive = drives.chosen(local.config.get(NodeSettings).drives, local.folder, self._job.drive).path
            is_whole = self._back_up(drive) if self._job.kind == "backup" else asyncio.run(self._carry(drive))
        except EdgenodeError as error:
            is_whole = False
            self._lines.append(error.message)
        except OSError as error:
            is_whole = False
            self._lines.append(
                message("The drive failed ({error}). Plug it in again, or use another.", error=error.strerror)
            )
        self._save(state="done" if is_whole else "failed", lines=self._lines)

    def _back_up(self, drive: Path) -> bool:
        from edgenode.verify.backup import saving, snapshots
        from edgenode.verify.backup.store import BackupStore

        local = self._local
        backup = BackupStore.open_or_create(plan.folder_on(drive, local), local.name, plan.passphrase(local))
        with backup.locked(writing=True):
            audit.record(local.private, "edgenode", "export", "schedule", detail=f"backup to {drive}")
            saved = saving.save(local, projects.all_archives(local), backup, self._track)
            if saved.left_out:
                raise Corrupt(
                    "Damaged images or records that the backup lacks: {count}.", count=len(saved.left_out)
                )
            if len(backup.snapshots()) > 2 * _SNAPSHOTS_KEPT:
                snapshots.prune(backup, _SNAPSHOTS_KEPT)
        self._lines.append(message("Studies in the backup: {count}.", count=saved.studies))
        return True

    async def _carry(self, drive: Path) -> bool:
        """Takes in what the drive has brought, and then packs the way back, receipts included."""
        from edgenode.sync.courier.pack import pack
        from edgenode.sync.courier.unpack import unpack

        local, results = self._local, await unpack(self._local, drive)
        for one in results:
            self._lines.append(
                message("Files received from {name}: {count}.", name=one.peer, count=one.objects)
            )
            if one.is_damaged or one.refused:
                self._lines.append(
                    message("Some of it could not be taken in. {name} will send that again.", name=one.peer)
                )
        is_whole = not any(one.is_damaged or one.refused for one in results)
        linked = {peer.name for peer in peers.all_peers(local) if not peer.revoked}
        for name in sorted({self._job.peer, *(one.peer for one in results)} & linked):
            packed = await pack(local, peers.named(local, name), drive, self._progress)
            audit.record(
                local.private,
                "edgenode",
                "export",
                "schedule",
                detail=f"courier: {packed.objects} objects for {name}",
            )
            self._lines.append(
                message("Files put on the drive for {name}: {count}.", name=name, count=packed.objects)
            )
            if packed.left:
                is_whole = False
                self._lines.append(
                    message(
                        "The drive is full. Files that wait for the next one: {count}.", count=packed.left
                    )
                )
        if not self._lines:
            raise Unavailable("The drive holds nothing for this site. Choose which site it is going to.")
        return is_whole

    def _track(self, items: Iterable[str], total: int, _: str) -> Iterator[str]:
        for done, item in enumerate(items):
            self._progress(done, total)
            yield item

    def _progress(self, done: int, total: int) -> None:
        if self._stopping.is_set():
            raise Unavailable(_INTERRUPTED)
        if (percent := 100 * done // max(total, 1)) != self._job.percent:
            self._save(percent=percent)

    def _save(self, **changes: object) -> None:
        self._job = replace(self._job, at=time.time(), **changes)
        drives.save_job(self._local.status_store, self._job)
