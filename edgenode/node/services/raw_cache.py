"""Unpacks the studies that people are using into the raw cache."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from edgenode.archive import packing
from edgenode.archive.archive import Archive
from edgenode.archive.raw_cache import RawCache
from edgenode.model.errors import EdgenodeError, loggable
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import Subscription

_REVIEW_SECONDS = 600
_PAUSE_SECONDS, _MOST_PAUSES = 0.5, 10

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with supervised("The raw cache", partial(_keep, node)):
        yield


async def _keep(node: Node) -> None:
    archive, reviewed_at, missed = node.local.archive, float("-inf"), Subscription()
    cache = archive.blobs.raw_cache
    cache.on_miss = partial(asyncio.get_running_loop().call_soon_threadsafe, missed.event.set)
    try:
        while True:
            if time.monotonic() - reviewed_at >= _REVIEW_SECONDS:
                await asyncio.to_thread(_drop_strays, archive)
                reviewed_at = time.monotonic()
            if not cache.misses:
                await missed.wait(_REVIEW_SECONDS)
            await _until_misses_stop(cache)
            for digest in await asyncio.to_thread(_to_unpack, archive):
                try:
                    await asyncio.wrap_future(packing.threads.submit(packing.cache_raw, archive, digest))
                except (EdgenodeError, OSError) as error:
                    log.debug("Object %s was not unpacked ahead: %s", digest, loggable(error))
    finally:
        cache.on_miss = bool


async def _until_misses_stop(cache: RawCache) -> None:
    """Whoever is missing the cache is unpacking too, and should have the cores first."""
    for _ in range(_MOST_PAUSES):
        before = len(cache.misses)
        await asyncio.sleep(_PAUSE_SECONDS)
        if len(cache.misses) == before:
            return


def _to_unpack(archive: Archive) -> list[str]:
    """What was missed, and the rest of each study that had more than the one miss of a thumbnail."""
    misses = archive.blobs.raw_cache.misses
    digests = {misses.popleft() for _ in range(len(misses))}
    if not (digests and archive.has_raw_room(0)):
        return []
    counts = Counter(one.study for one in archive.index.objects.with_digests(digests))
    rows = (archive.index.objects.of_study(study) for study, count in counts.items() if count > 1)
    return [
        *digests,
        *(one.digest for study in rows for one in study if one.held and one.digest not in digests),
    ]


def _drop_strays(archive: Archive) -> None:
    """Deletes copies of what is no longer held, as when another process on the same CouchDB erased it."""
    if digests := archive.blobs.raw_cache.digests():
        archive.try_catch_up_index()
        held = {one.digest for one in archive.index.objects.with_digests(digests) if one.held}
        archive.blobs.raw_cache.delete(set(digests) - held)
