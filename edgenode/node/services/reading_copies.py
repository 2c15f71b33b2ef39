"""Makes reading copies of the images that wait for a slow link, and drops those that originals replace."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from edgenode.archive import reading_copies
from edgenode.archive.local_node import LocalNode
from edgenode.index.queries.instances import Instance
from edgenode.model.errors import EdgenodeError, loggable
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE
from edgenode.settings.link import LinkSettings
from edgenode.settings.packing import PackingSettings
from edgenode.sync import activity
from edgenode.sync.trust import peers

# A backlog that the link clears sooner than this needs no copies. Packing is taken to halve it.
_WORTHWHILE_SECONDS = 10
_PACKED_SHARE = 0.5
_GATHER_SECONDS = 0.1

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with supervised("Reading copies", partial(_keep, node)):
        yield


async def _keep(node: Node) -> None:
    tried: set[str] = set()
    with node.events.subscribe(ARCHIVE) as watch:
        while True:
            if not await asyncio.to_thread(_step, node.local, tried):
                await watch.wait()
                await asyncio.sleep(_GATHER_SECONDS)


def _step(local: LocalNode, tried: set[str]) -> bool:
    """Tries the most pressing image that has not been tried. Returns whether there was one."""
    archive, settings = local.archive, local.config.get(PackingSettings)
    for study in archive.index.transfer_order.studies_with_replaced_copies():
        reading_copies.drop_replaced(archive, study)
    if not settings.reading_copies:
        return False
    waiting = _waiting(local, list(settings.reading_ratios))
    tried &= {digest for _, digest in waiting}
    study, digest = next((key for key in waiting if key[1] not in tried), ("", ""))
    if not digest:
        return False
    tried.add(digest)
    if instance := archive.index.instances.get(study, digest):
        try:
            reading_copies.make(archive, instance, settings.reading_ratios, partial(_is_due, local, instance))
        except (EdgenodeError, OSError, ValueError) as error:
            log.warning("Object %s gets no reading copy: %s", digest, loggable(error))
    return True


def _is_due(local: LocalNode, instance: Instance) -> bool:
    settings = local.config.get(PackingSettings)
    waiting = _waiting(local, list(settings.reading_ratios)) if settings.reading_copies else []
    return (instance.study, instance.digest) in waiting


def _waiting(local: LocalNode, modalities: list[str]) -> list[tuple[str, str]]:
    """Study and digest of each image with no copy, that a parent will be slow to get."""
    index, notices, found = local.archive.index, activity.notices(local), []
    is_limited = bool(local.config.get(LinkSettings).bulk_windows)
    for parent in (one for one in peers.parents(local) if not one.scope.project):
        notice, owed = notices.get(parent.name, activity.Notice()), index.feeds.amount_owed(parent.name)[0]
        is_quick = notice.up and _PACKED_SHARE * owed.bytes < _WORTHWHILE_SECONDS * notice.line_rate
        if owed.bytes and (is_limited or not is_quick):
            found += index.transfer_order.without_reading_copy(
                parent.name, parent.node, modalities, reading_copies.SMALLEST_BYTES
            )
    return found
