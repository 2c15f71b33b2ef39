"""Keeps a node within its size limit and above its free-space floor, or refuses to store more."""

import shutil
import threading
import time
from collections import Counter
from contextlib import suppress
from functools import partial

from edgenode.archive.archive import Archive
from edgenode.archive.cache import eviction
from edgenode.archive.cache.eviction import AskParents, Obstacle
from edgenode.archive.cache.free_space import FreeSpace
from edgenode.model.errors import OutOfSpace, Unavailable
from edgenode.model.message import Message, message
from edgenode.runtime import retirement
from edgenode.runtime.alarms import Alarms
from edgenode.settings.cache import CacheSettings
from edgenode.settings.config import Config
from edgenode.settings.packing import PackingSettings
from edgenode.storage.sqlite import Database

DISK_ALARM = "disk"
_GB = 10**9
# A little more goes than must, so that the next store does not have to wait for another eviction.
_MARGIN = 0.05
_MEASURED_SECONDS = 1
# A full raw cache drops this share at once, since choosing what goes reads all of it.
_RAW_MARGIN = 0.1
_RETIRING = message("This node is being retired, and takes no new images. Send them to another node.")


class DiskQuota:
    def __init__(self, config: Config, private: Database, alarms: Alarms, ask: AskParents) -> None:
        self._ask = ask
        self._config = config
        self._private = private
        self._alarms = alarms
        self._lock = threading.Lock()
        self._measured_at = float("-inf")
        self._base = 0
        """The stored bytes as last measured, less what this process had stored by then."""
        self._free = FreeSpace()

    def check(self, archive: Archive) -> None:
        """Raises `OutOfSpace` if a limit is reached and nothing is safe to evict."""
        if retirement.has_begun(self._private):
            self._alarms.set(DISK_ALARM, _RETIRING)
            raise OutOfSpace(_RETIRING)
        settings = self._config.get(CacheSettings)
        obstacles = Counter[Obstacle]()
        with self._lock:
            if archive.blobs.raw_cache.total_bytes:
                self._fit_raw(archive, 0)
            if max(self._excess(archive, settings)) > 0:
                with suppress(Unavailable, OutOfSpace):
                    obstacles = self._free_space(archive, settings)
            over_limit, under_floor = self._excess(archive, settings)
        if over_limit <= 0 and under_floor <= 0:
            self._alarms.clear(DISK_ALARM)
            return
        limit = "cache.max_gb" if over_limit > 0 else "cache.min_free_gb"
        full = message(
            "The node is full ({limit}), and nothing is safe to evict, so new images are refused. {why}",
            limit=limit,
            why=_explain(archive, settings.receipts, obstacles),
        )
        self._alarms.set(DISK_ALARM, full)
        raise OutOfSpace(full)

    def find_raw_room(self, archive: Archive, size: int) -> bool:
        with self._lock:
            return self._fit_raw(archive, size)

    def _fit_raw(self, archive: Archive, size: int) -> bool:
        """Trims the raw cache to its budget, less `size`. It takes at most half of the room that is left."""
        cache, settings = archive.blobs.raw_cache, self._config.get(CacheSettings)
        budget = self._raw_share() * shutil.disk_usage(archive.folder).total
        if budget:
            over_limit, under_floor = self._excess(archive, settings)
            budget = min(budget, (cache.total_bytes - under_floor) / 2)
            budget = max(0, min(budget, -over_limit / 2) if settings.max_gb else budget)
        fits = size < budget
        needed = size if fits else 0
        if cache.total_bytes + needed > budget:
            most = max(0, budget * (1 - _RAW_MARGIN) - needed)
            self._free.record_deletion(cache.trim(most, archive.index.cache.unread_digests() if most else ()))
        return fits

    def _raw_share(self) -> float:
        """An operator who has said how long raw copies stay, or that none do, gets no cache unasked."""
        settings, is_set = self._config.get(PackingSettings), partial(self._config.is_set, PackingSettings)
        is_ruled_out = is_set("keep_raw_seconds") or is_set("at_rest")
        return 0 if is_ruled_out and not is_set("raw_cache_percent") else settings.raw_cache_percent / 100

    def _excess(self, archive: Archive, settings: CacheSettings) -> tuple[float, float]:
        now = time.monotonic()
        free = self._free.usable(archive)
        if not settings.max_gb:
            return 0, settings.min_free_gb * _GB - free
        if now - self._measured_at > _MEASURED_SECONDS:
            with suppress(Unavailable, OutOfSpace):
                self._measure(archive, exact=False)
        stored = self._base + archive.ingested_bytes
        return stored - settings.max_gb * _GB, settings.min_free_gb * _GB - free

    def _free_space(self, archive: Archive, settings: CacheSettings) -> Counter[Obstacle]:
        with suppress(OutOfSpace):
            self._measure(archive, exact=True)
        self._free.refresh(archive)
        over_limit, under_floor = self._excess(archive, settings)
        needed = max(
            over_limit + _MARGIN * settings.max_gb * _GB if over_limit > 0 else 0,
            under_floor + _MARGIN * settings.min_free_gb * _GB if under_floor > 0 else 0,
        )
        evicted = eviction.evict(archive, self._private, settings.receipts, int(needed), self._ask)
        self._base -= evicted.bytes
        self._free.record_eviction(archive, evicted.bytes)
        return evicted.obstacles

    def _measure(self, archive: Archive, *, exact: bool) -> None:
        self._measured_at, taken = time.monotonic(), archive.ingested_bytes
        archive.try_catch_up_index()
        self._base = eviction.stored_bytes(archive, exact=exact) - taken


def _explain(archive: Archive, receipts: int, obstacles: Counter[Obstacle]) -> Message:
    """Says why no study could be evicted, and what would help."""
    keepers = sorted(archive.index.feeds.keepers())
    if not keepers:
        return message("No linked node above this one keeps copies. Link it to a hub, or give it more room.")
    if len(keepers) < receipts:
        return message(
            "cache.receipts asks for {receipts} copies, but the only nodes above are: {nodes}. Lower it.",
            receipts=receipts,
            nodes=", ".join(keepers),
        )
    return message(
        "Studies not yet confirmed by {nodes}: {unconfirmed}. Pinned: {pinned}. Still being fetched, here "
        "or by a node below: {awaited}. Bring the link up, unpin studies, or give it more room.",
        nodes=", ".join(keepers),
        unconfirmed=obstacles[Obstacle.UNCONFIRMED],
        pinned=obstacles[Obstacle.PINNED],
        awaited=obstacles[Obstacle.AWAITED],
    )
