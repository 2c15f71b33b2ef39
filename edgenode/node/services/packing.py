"""Decides when studies are previewed and packed, and hands that to a worker process."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Literal, NamedTuple

from edgenode.archive.blobs import Form
from edgenode.archive.signals import ARCHIVE
from edgenode.archive.unsettled import Pending, Unsettled
from edgenode.index.holdings import ObjectClass
from edgenode.index.order import PREFIX_CHARS, TILES_PER_SHEET
from edgenode.model.errors import EdgenodeError, Unavailable
from edgenode.node.node import Node, supervised
from edgenode.node.worker import Item, Job, Worker
from edgenode.settings.packing import PackingSettings

_QUIET_SECONDS = 1
# A busy hub is never quiet, so work that has waited this long goes ahead at its low priority.
_PREVIEW_PATIENCE_SECONDS = 10
_PACK_PATIENCE_SECONDS = 300
_GATHER_SECONDS = 0.25
_RETRY_SECONDS = 60
_OBJECTS_PER_JOB = 16
# Anything smaller takes one block of the disk anyway, and is hardly larger than its preview.
_SMALLEST_BYTES = 4096
_SMALLEST_PREVIEWED_BYTES = 16 << 10

log = logging.getLogger(__name__)


class _Work(NamedTuple):
    name: Literal["pack", "preview"]
    is_wanted: Callable[[PackingSettings, str], bool]
    """In the archive of this project."""
    due: Callable[[PackingSettings, Unsettled, Pending], float]
    items: Callable[[PackingSettings, Unsettled, Pending], list[Item]]
    """For one job. With none, the study is finished, unless this has moved its `not_before`."""


def _preview_due(settings: PackingSettings, unsettled: Unsettled, study: Pending) -> float:
    return min(unsettled.grew + _QUIET_SECONDS, study.since + _PREVIEW_PATIENCE_SECONDS)


def _pack_due(settings: PackingSettings, unsettled: Unsettled, study: Pending) -> float:
    cold = max(study.grew + settings.keep_raw_seconds, study.not_before)
    return max(cold, min(unsettled.grew + _QUIET_SECONDS, cold + _PACK_PATIENCE_SECONDS))


def _to_preview(settings: PackingSettings, unsettled: Unsettled, study: Pending) -> list[Item]:
    archive = unsettled.archive
    rows = archive.index.db.rows(
        f"""SELECT o.digest, o.size, i.syntax, i.series_uid FROM studies s
            JOIN instances i ON i.study = s.id JOIN objects o ON o.id = i.id
            JOIN documents d ON d.row = i.document
            WHERE s.key = ?1 AND o.held AND o.state = 0 AND o.class = ?2 AND o.size >= ?3
              AND substr(d.id, 1, length(?4)) = ?4 AND NOT EXISTS (
                SELECT 1 FROM tiles WHERE study = s.id AND prefix = substr(o.digest, 1, {PREFIX_CHARS}))
            ORDER BY o.id""",
        (study.key, ObjectClass.BULK, _SMALLEST_PREVIEWED_BYTES, f"instance:{archive.origin}:"),
    )
    rows = [row for row in rows if row["digest"] not in study.handled]
    series = [Item(*row[:3]) for row in rows if row["series_uid"] == rows[0]["series_uid"]]
    # Even shares, so that the last sheet is not left with too few slices to afford its document.
    sheets = max(1, -(-len(series) // TILES_PER_SHEET))
    return series[: -(-len(series) // sheets)]


def _to_pack(settings: PackingSettings, unsettled: Unsettled, study: Pending) -> list[Item]:
    blobs = unsettled.archive.blobs
    rows = unsettled.archive.index.db.rows(
        """SELECT digest, size FROM objects o JOIN studies s ON s.id = o.study
           WHERE key = ? AND o.held AND size > ? AND class != ? ORDER BY o.id""",
        (study.key, _SMALLEST_BYTES, ObjectClass.PREVIEW),
    )
    left = [Item(*row) for row in rows if row["digest"] not in study.handled]
    items: list[Item] = []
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


_WORKS = (
    _Work("preview", lambda settings, project: settings.previews and not project, _preview_due, _to_preview),
    _Work("pack", lambda settings, project: settings.at_rest, _pack_due, _to_pack),
)


class _Planner:
    def __init__(self, node: Node, work: _Work) -> None:
        self._site = node.site
        self._work = work
        self._unsettled: dict[str, Unsettled] = {}

    def next_job(self) -> Job | float | None:
        """A job, or else the seconds until there may be one; None if only a change can bring one."""
        settings, waits = self._site.config.get(PackingSettings), []
        for project, archive in self._site.open_archives().items():
            if not self._work.is_wanted(settings, project):
                continue
            if project not in self._unsettled:
                self._unsettled[project] = Unsettled(self._site.private, archive, self._work.name)
            unsettled = self._unsettled[project]
            while unsettled.look():
                pass
            # Urgent and new studies go first, so that an import of old ones does not hold them up.
            for study in sorted(unsettled.studies.values(), key=lambda s: (not s.urgent, -s.first_change)):
                if self._work.due(settings, unsettled, study) <= time.monotonic():
                    if items := self._work.items(settings, unsettled, study):
                        return Job(self._work.name, project, study.key, items)
                    if study.not_before <= time.monotonic():
                        unsettled.settle(study.key)
                        continue
                waits.append(self._work.due(settings, unsettled, study) - time.monotonic())
        return min(waits, default=None)

    def finished(self, job: Job) -> None:
        self._unsettled[job.project].studies[job.study].handled.update(item.digest for item in job.items)

    def save(self) -> None:
        with suppress(EdgenodeError):
            for unsettled in self._unsettled.values():
                unsettled.save()


async def _keep_working(node: Node, work: _Work) -> None:
    planner, worker = _Planner(node, work), Worker(node.site)
    try:
        with node.signals.watch(ARCHIVE) as watch:
            while True:
                job = await asyncio.to_thread(planner.next_job)
                if not isinstance(job, Job):
                    if job is None or job > _QUIET_SECONDS:
                        await worker.stop()
                    if await watch.wait(job):
                        await asyncio.sleep(_GATHER_SECONDS)
                    continue
                try:
                    await worker.run(job)
                    planner.finished(job)
                except Unavailable as error:
                    log.warning("Cannot %s now: %s", work.name, error)
                    await worker.stop()
                    await asyncio.sleep(_RETRY_SECONDS)
    finally:
        await worker.stop()
        planner.save()


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    previews, packing = (partial(_keep_working, node, work) for work in _WORKS)
    async with supervised("Previewing", previews), supervised("Packing", packing):
        yield
