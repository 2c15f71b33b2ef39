"""Stores files that people bring on a disc or a drive. Each request's body is one file or one zip archive."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.clinical import urgency
from edgenode.files import importer, sources
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.storage.durable import needing_space
from edgenode.web.console import pages
from edgenode.web.console.study.common import in_archive
from edgenode.web.context import audited, caller_of, local_node_of, prefix_of

MAX_UPLOAD_BYTES = 16 << 30
_STALL_SECONDS = 120
_MAX_REASONS = 200


@asynccontextmanager
async def received(request: web.Request, limit: int) -> AsyncIterator[Path]:
    """Saves the request's body to a temporary file, which is deleted after the block."""
    if (request.content_length or 0) > limit:
        raise web.HTTPRequestEntityTooLarge(limit, request.content_length or 0)
    archive = local_node_of(request).archive
    await asyncio.to_thread(archive.ensure_space)
    with archive.scratch() as path:
        with needing_space(), path.open("wb") as file:
            while chunk := await _next_chunk(request):
                await asyncio.to_thread(file.write, chunk)
                if file.tell() > limit:
                    raise web.HTTPRequestEntityTooLarge(limit, file.tell())
        yield path


async def _next_chunk(request: web.Request) -> bytes:
    try:
        return await asyncio.wait_for(request.content.readany(), _STALL_SECONDS)
    except TimeoutError:
        raise BadCall("The file stopped arriving. Send it again.") from None


async def page(request: web.Request) -> web.Response:
    return pages.render(request, "upload.html")


async def store(request: web.Request) -> web.Response:
    tally = importer.Tally()
    skipped: list[tuple[str, str]] = []

    def store_all(archive: Archive, path: Path) -> list[Json]:
        for entry, outcome in importer.store_entries(archive, sources.entries([path]), "upload"):
            # Marking at the first instance lets the study overtake while the rest is still being read.
            if outcome.study and outcome.study not in tally.studies and "urgent" in request.query:
                archive.try_catch_up_index()
                if (study := archive.study(outcome.study)) and not study.urgent:
                    urgency.set_urgent(archive, study.key, True, caller_of(request).name)
            tally.add(entry.member_name, outcome)
            if not outcome.study:
                skipped.append((entry.member_name, pages.translate(request, outcome.reason)))
        archive.try_catch_up_index()
        return [
            {
                "address": prefix_of(request) + pages.link("/studies", study.key),
                "label": f"{pages.person(study.attributes.get('PatientName', ''))} · "
                f"{study.attributes.get('StudyDescription') or study.uid}",
            }
            for study in filter(None, map(archive.study, tally.studies))
        ]

    async with received(request, MAX_UPLOAD_BYTES) as path:
        studies = await in_archive(request, lambda archive: store_all(archive, path))
    if tally.studies:
        await audited(request, "store", tally.studies)
    counts = {state: tally.states[state] for state in ("stored", "duplicate", "refused")}
    return web.json_response(
        {**counts, "studies": studies, "skipped": len(skipped), "reasons": skipped[:_MAX_REASONS]}
    )
