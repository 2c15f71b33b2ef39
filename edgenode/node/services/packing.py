"""Decides when studies are previewed and packed, and has low-priority workers do it."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple

from edgenode.archive import packing, previews
from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.archive.cache import eviction
from edgenode.archive.study_backlog import Pending, StudyBacklog
from edgenode.index.transfer_order import TILES_PER_SHEET
from edgenode.model.errors import EdgenodeError, NotFound, OutOfSpace, Unavailable, loggable
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE
from edgenode.runtime.process_pool import CORES, codec_pool
from edgenode.settings.cache import CacheSettings
from edgenode.settings.packing import PackingSettings

_QUIET_SECONDS = 1
# A busy hub is never quiet, so work that has waited this long goes ahead at its low priority.
_MAX_PREVIEW_DELAY_SECONDS = 10
_MAX_PACK_DELAY_SECONDS = 300
_GATHER_SECONDS = 0.25
_RETRY_SECONDS = 60
_OBJECTS_PER_JOB = 2 * CORES
_SMALLEST_PREVIEWED_BYTES = 16 << 10

log = logging.getLogger(__name__)


class _Item(NamedTuple):
    digest: str
    syntax: str = ""


class _Job(NamedTuple):
    backlog: StudyBacklog
    study: Pending
    items: list[_Item]


class _Work(NamedTuple):
    name: str
    is_wanted: Callable[[PackingSettings, str], bool]
    """In the archive of this project."""
    due: Callable[[PackingSettings, StudyBacklog, Pending], float]
    items: Callable[[PackingSettings, StudyBacklog, Pending], list[_Item]]
    """For one job. With none, the study is finished, unless this has moved its `not_before`."""
    start: Callable[[Archive, str, list[_Item]], list[Future[None]]]


def _preview_due(settings: PackingSettings, backlog: StudyBacklog, study: Pending) -> float:
    last_arrival_at = study.last_arrival_at if study.urgent else backlog.last_arrival_at
    return min(last_arrival_at + _QUIET_SECONDS, study.since + _MAX_PREVIEW_DELAY_SECONDS)


def _pack_due(settings: PackingSettings, backlog: StudyBacklog, study: Pending) -> float:
    cold = max(study.last_arrival_at + settings.keep_raw_seconds, study.not_before)
    return max(cold, min(backlog.last_arrival_at + _QUIET_SECONDS, cold + _MAX_PACK_DELAY_SECONDS))


def _to_preview(settings: PackingSettings, backlog: StudyBacklog, study: Pending) -> list[_Item]:
    rows = backlog.archive.index.transfer_order.without_preview(study.key, _SMALLEST_PREVIEWED_BYTES)
    rows = [row for row in rows if row[0] not in study.handled]
    series = [_Item(digest, syntax) for digest, syntax, series_uid in rows if series_uid == rows[0][2]]
    # Even shares, so that the last sheet is not left with too few slices to afford its document.
    sheets = max(1, -(-len(series) // TILES_PER_SHEET))
    return series[: -(-len(series) // sheets)]


def _to_pack(settings: PackingSettings, backlog: StudyBacklog, study: Pending) -> list[_Item]:
    blobs = backlog.archive.blobs
    left = [
        _Item(one.digest)
        for one in backlog.archive.index.objects.of_study(study.key)
        if one.held and packing.is_worth_packing(one) and one.digest not in study.handled
    ]
    items: list[_Item] = []
    while left and len(items) < _OBJECTS_PER_JOB:
        some, left = left[:_OBJECTS_PER_JOB], left[_OBJECTS_PER_JOB:]
        forms = blobs.forms([item.digest for item in some])
        for item in some:
            if Form.RAW not in forms.get(item.digest, ()):
                study.handled.add(item.digest)
            elif (warm := settings.keep_raw_seconds - blobs.seconds_unread(item.digest)) > 0:
                study.not_before = max(study.not_before, time.monotonic() + warm)
            else:
                items.append(item)
    return items


def _start_preview(archive: Archive, study: str, items: list[_Item]) -> list[Future[None]]:
    return [
        codec_pool.submit(
            previews.make_for, archive.folder, study, [(digest, syntax) for digest, syntax in items]
        )
    ]


def _start_packing(archive: Archive, study: str, items: list[_Item]) -> list[Future[None]]:
    return [packing.threads.submit(packing.replace_raw_with_packed, archive, item.digest) for item in items]


# A sheet that shows a research copy would outlive that copy's withdrawal, so projects have none.
_PREVIEWING = _Work(
    "previewing",
    lambda settings, project: settings.previews and not project,
    _preview_due,
    _to_preview,
    _start_preview,
)
_PACKING = _Work("packing", lambda settings, project: settings.at_rest, _pack_due, _to_pack, _start_packing)


class _Planner:
    def __init__(self, node: Node, work: _Work) -> None:
        self._local = node.local
        self._work = work
        self._backlog: dict[str, StudyBacklog] = {}

    def next_job(self) -> _Job | float | None:
        """A job, or else the seconds until there may be one; None if only a change can bring one."""
        settings, waits = self._local.config.get(PackingSettings), []
        for project, archive in self._local.open_archives().items():
            if not self._work.is_wanted(settings, project):
                continue
            if project not in self._backlog:
                self._backlog[project] = StudyBacklog(self._local.private, archive, self._work.name)
            backlog = self._backlog[project]
            while backlog.poll_changes():
                pass
            # Urgent and new studies go first, so that an import of old ones does not hold them up.
            for study in sorted(backlog.studies.values(), key=lambda s: (not s.urgent, -s.first_change)):
                if self._work.due(settings, backlog, study) <= time.monotonic():
                    if items := self._work.items(settings, backlog, study):
                        return _Job(backlog, study, items)
                    if study.not_before <= time.monotonic():
                        if study.handled and self._local.config.get(CacheSettings).max_gb:
                            eviction.measure(archive, study.key)  # what packing freed is room for raw copies
                        backlog.mark_done(study.key)
                        continue
                waits.append(self._work.due(settings, backlog, study) - time.monotonic())
        return min(waits, default=None)

    def save(self) -> None:
        with suppress(EdgenodeError):
            for backlog in self._backlog.values():
                backlog.save()


async def _do(work: _Work, job: _Job) -> None:
    started = map(asyncio.wrap_future, work.start(job.backlog.archive, job.study.key, job.items))
    errors = [error for error in await asyncio.gather(*started, return_exceptions=True) if error]
    for error in errors:
        if not isinstance(error, NotFound):  # evicted or erased meanwhile
            trace = None if isinstance(error, EdgenodeError) else error
            log.warning("Some %s was left out: %s", work.name, loggable(error), exc_info=trace)
    if any(isinstance(error, OutOfSpace | Unavailable) for error in errors):
        await asyncio.sleep(_RETRY_SECONDS)
    else:
        job.study.handled.update(item.digest for item in job.items)


async def _keep_working(node: Node, work: _Work) -> None:
    planner = _Planner(node, work)
    try:
        with node.events.subscribe(ARCHIVE) as watch:
            while True:
                job = await asyncio.to_thread(planner.next_job)
                if isinstance(job, _Job):
                    await _do(work, job)
                elif await watch.wait(job):
                    await asyncio.sleep(_GATHER_SECONDS)
    finally:
        planner.save()


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with (
        supervised("Previewing", partial(_keep_working, node, _PREVIEWING)),
        supervised("Packing", partial(_keep_working, node, _PACKING)),
    ):
        yield
