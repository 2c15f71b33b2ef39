"""Marks the studies that DICOM attributes or the configured selector call urgent."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from edgenode.archive.study_backlog import StudyBacklog
from edgenode.clinical import urgency
from edgenode.model.canonical import Json
from edgenode.model.errors import BadConfig
from edgenode.model.scope import checked_scope, compile_scope
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE
from edgenode.settings.urgent import UrgentSettings

_GATHER_SECONDS = 0.2


def _as_meant(selector: Json) -> Json:
    """Respells the selector. One that cannot be read stays as it is, and `stored_filters` raises an alarm."""
    try:
        return checked_scope(selector)
    except BadConfig:
        return selector


def _mark(backlog: StudyBacklog, settings: UrgentSettings, last_selector: Json | None) -> None:
    archive = backlog.archive
    if settings.dicom_priority:
        urgency.mark_asked(archive)
    test = compile_scope(_as_meant(settings.selector)) if settings.selector else None
    if test and settings.selector != last_selector:
        urgency.mark_matching(archive, archive.index.studies.in_transit(), test)
    while changed := backlog.poll_changes():
        if test:
            urgency.mark_matching(archive, changed, test)
        for study in changed:
            backlog.mark_done(study.key)


async def _keep_marking(node: Node) -> None:
    local, last_selector = node.local, None
    backlog = await asyncio.to_thread(StudyBacklog, local.private, local.archive, "urgency")
    with node.events.subscribe(ARCHIVE) as watch:
        while True:
            settings = local.config.get(UrgentSettings)
            await asyncio.to_thread(_mark, backlog, settings, last_selector)
            last_selector = settings.selector
            await asyncio.sleep(_GATHER_SECONDS)
            await watch.wait()


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with supervised("Marking urgent studies", partial(_keep_marking, node)):
        yield
