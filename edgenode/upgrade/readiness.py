"""The node's side of an installation: whether the site is idle, its backup, and what to tell people."""

import shutil
import time
from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import OutOfSpace
from edgenode.model.message import Message, message
from edgenode.runtime import audit, drives
from edgenode.runtime.status_store import HEALTH
from edgenode.upgrade.store import ReleaseStore

ALARM = "upgrade"
_TOPIC = "upgrade"
_RECENT_BACKUP_SECONDS = 2 * 86400
_SPARE_BYTES = 10**9


def is_idle(local: LocalNode) -> bool:
    """Whether nobody has stored, opened or reported a study here since this was last asked."""
    local.archive.try_catch_up_index()
    acquired = local.archive.index.studies.totals(local.name)[1]
    work, job = [acquired, audit.last_work(local.private)], drives.last_job(local.status_store)
    before = local.status_store.read(_TOPIC).get("work")
    local.status_store.publish(_TOPIC, {"work": work})
    return work == before and not (job and job.is_open)


def back_up(local: LocalNode, destination: Path) -> None:
    """Backs the node up on its own disk. With no room for that, a backup of the last two days will do."""
    from edgenode.archive.cache.eviction import stored_bytes
    from edgenode.deid.project.projects import all_archives
    from edgenode.verify.backup import saving
    from edgenode.verify.backup.store import LABEL_FILE, BackupStore

    last = local.status_store.read(HEALTH).get("backup")
    needed = sum(map(stored_bytes, all_archives(local))) + sum(
        p.stat().st_size for p in local.folder.glob("*.sqlite")
    )
    if (destination / LABEL_FILE).exists():
        needed -= sum(path.stat().st_size for path in destination.rglob("*"))
    if shutil.disk_usage(destination).free > needed + _SPARE_BYTES:
        backup = BackupStore.open_or_create(destination, local.name, "")
        with backup.locked(writing=True):
            saving.save(local, all_archives(local), backup, lambda items, *_: iter(items))
        # A copy on the same disk is no safeguard against its loss, so it must not pass for a recent backup.
        local.status_store.publish(HEALTH, {"backup": last})
    elif last is None or abs(time.time() - last) > _RECENT_BACKUP_SECONDS:
        problem = message(
            "A new release waits for a backup, and this disk has no room for one. Back up to a USB drive."
        )
        local.alarms.set(ALARM, problem)
        raise OutOfSpace(problem)
    local.alarms.clear(ALARM)


def progress(local: LocalNode) -> Message:
    """Where this site stands with the newest release that it knows of."""
    store = ReleaseStore(local)
    if not store.home.keys():
        return message("This site has pinned no key, so it takes no release from its hub.")
    if not (release := store.current()):
        return message("No release has been offered.")
    version = release.version
    if not store.is_for_this_site(release):
        return message(
            "Release {version} is the newest. This site has it, or is not yet among those that take it.",
            version=version,
        )
    if missing := store.missing(release):
        left = sum(one.size - store.received(one) for one in missing)
        return message(
            "Release {version} is on its way, with {megabytes} MB to go.",
            version=version,
            megabytes=-(-left // 10**6),
        )
    if store.home.failure().get("version") == version:
        return message(
            "Release {version} did not work here, so the site went back to the one before.", version=version
        )
    return message("Release {version} is here, and installs once the site is idle.", version=version)
