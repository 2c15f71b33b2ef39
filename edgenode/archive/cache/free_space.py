"""Works out how much of the disk new images may still take."""

import shutil
import time
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from edgenode.archive.archive import Archive
from edgenode.storage.backend import spool_of

if TYPE_CHECKING:  # It imports aiohttp, which `status` should not wait for.
    from edgenode.storage.couch.objects import Usage

# A CouchDB elsewhere may still share the disk, and gives space back only once it has compacted.
_COMPACTION_SECONDS = 300
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


class FreeSpace:
    """The disk's free space, less what a CouchDB on it needs to compact: a copy of all its shards at once."""

    def __init__(self) -> None:
        self._before_compaction: float | None = None
        """The usable space plus the bytes ingested, when last seen with no compaction running."""
        self._awaiting_compaction: list[tuple[float, int]] = []

    def usable(self, archive: Archive) -> float:
        disk, now = shutil.disk_usage(archive.folder), time.monotonic()
        if not (usage := _usage_here(archive, disk.used)):
            self._awaiting_compaction = [
                one for one in self._awaiting_compaction if now - one[0] < _COMPACTION_SECONDS
            ]
            return disk.free + sum(size for _, size in self._awaiting_compaction)
        if not usage.is_compacting:
            self._before_compaction = disk.free - usage.active + archive.ingested_bytes
        # A running compaction takes the space that was kept for it, which must not be counted twice.
        if self._before_compaction is None:
            return disk.free
        return min(disk.free, self._before_compaction - archive.ingested_bytes)

    def refresh(self, archive: Archive) -> None:
        """Asks CouchDB again, before an eviction: it may have begun to compact by itself."""
        if spool := spool_of(archive.stores):
            spool.remote_objects.reclaim()

    def record_eviction(self, archive: Archive, size: int) -> None:
        if spool_of(archive.stores):
            self._awaiting_compaction.append((time.monotonic(), size))
        if self._before_compaction is not None:
            self._before_compaction += size


def _usage_here(archive: Archive, used: int) -> "Usage | None":
    """What the objects' database takes, if it can be on this disk."""
    spool = spool_of(archive.stores)
    if not spool or urlsplit(spool.address.server).hostname not in _THIS_MACHINE:
        return None
    return spool.remote_objects.usage if spool.remote_objects.usage.file <= used else None
