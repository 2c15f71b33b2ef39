"""Stores files that people bring on a disc, a drive or a phone."""

import asyncio
import hashlib
import os
import re
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from urllib.parse import parse_qsl

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.clinical import urgency
from edgenode.files import captures, importer, sources
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.storage.durable import needing_space
from edgenode.web.console import pages
from edgenode.web.console.study.common import in_archive
from edgenode.web.context import audited, caller_of, local_node_of, prefix_of

MAX_UPLOAD_BYTES = 16 << 30
_STALL_SECONDS = 120
_MAX_REASONS = 200
_MAX_RESULTS = 32
RESULTS = web.AppKey("upload results", dict[tuple[str, str], asyncio.Task[Json]])
"""What became of the last few files that came in pieces."""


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
    return pages.render(request, "upload.html", photos=False, study=None)


async def photos_page(request: web.Request) -> web.Response:
    """The same page for photos and clips. `?study=` takes the key of a study or an order to add them to."""
    key, study = request.query.get("study", ""), None
    if key:
        study = await in_archive(request, lambda archive: captures.known_study(archive, key))
        await audited(request, "view", [key])
    return pages.render(request, "upload.html", photos=True, study=study, batch=secrets.token_hex(12))


async def store(request: web.Request) -> web.Response:
    """Takes a whole file. With `?upload=ID&size=N&offset=N`, it takes a piece, and says how much it has.

    A patient's details come in a header, since proxies log addresses.
    """
    fields = dict(parse_qsl(request.headers.get("X-Upload-For", "")))
    destination = await in_archive(request, lambda archive: _destination(archive, fields))
    if "upload" not in request.query:
        async with received(request, MAX_UPLOAD_BYTES) as path:
            return web.json_response(await _stored(request, path, destination))
    size, offset = (_byte_count(request, name) for name in ("size", "offset"))
    names = (caller_of(request).actor, request.query["upload"], size)
    name = "upload-" + hashlib.sha256(ascii(names).encode()).hexdigest()[:32]
    path, key = local_node_of(request).archive.folder / "incoming" / name, (name, repr(destination))
    results = request.app[RESULTS]
    # A sender that missed the answer to its last piece asks again, and need not start from the beginning.
    if key not in results or (results[key].done() and (not offset or path.exists())):
        have = await _add_piece(request, path, offset, size)
        if have < size:
            return web.json_response({"received": have})
        if key not in results or results[key].done():
            results[key] = asyncio.create_task(_stored_and_removed(request, path, destination))
    result = results[key]
    for old in list(results)[:-_MAX_RESULTS]:
        del results[old]
    return web.json_response(await asyncio.shield(result))


def _destination(archive: Archive, fields: dict[str, str]) -> captures.Destination | None:
    if not fields:
        return None
    if key := fields.get("study"):
        return captures.known_study(archive, key, fields.get("Modality", ""))
    names = {key: pages.name_from(fields, key) for key in ("PatientName", "ReferringPhysicianName")}
    batch = fields.get("batch") or secrets.token_hex(12)
    return captures.new_study(archive, fields | names, batch, fields.get("Modality", ""))


def _byte_count(request: web.Request, name: str) -> int:
    text = request.query.get(name, "")
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise BadCall("A number in the address or the form is not valid. Go back and try again.")
    if int(text) > MAX_UPLOAD_BYTES:
        raise web.HTTPRequestEntityTooLarge(MAX_UPLOAD_BYTES, int(text))
    return int(text)


async def _add_piece(request: web.Request, path: Path, offset: int, size: int) -> int:
    """Writes the body at its place as it arrives, and returns the file's length.

    A stalled request may wake beside its retry. That does no harm, as both write the same bytes at one place.
    The node clears away a file that has stopped growing.
    """
    await asyncio.to_thread(local_node_of(request).archive.ensure_space)
    with needing_space(), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
        if offset <= file.seek(0, os.SEEK_END):
            file.seek(offset)
            while chunk := await _next_chunk(request):
                if file.tell() + len(chunk) > size:
                    raise web.HTTPRequestEntityTooLarge(size, file.tell() + len(chunk))
                await asyncio.to_thread(file.write, chunk)
        return file.seek(0, os.SEEK_END)


async def _stored_and_removed(
    request: web.Request, path: Path, destination: captures.Destination | None
) -> Json:
    result = await _stored(request, path, destination)  # After a failure, the bytes wait for another try.
    path.unlink(missing_ok=True)
    return result


async def _stored(request: web.Request, path: Path, destination: captures.Destination | None) -> Json:
    tally = importer.Tally()
    skipped: list[tuple[str, str]] = []

    def store_all(archive: Archive) -> list[Json]:
        entries = sources.entries([path])
        for entry, outcome in importer.store_entries(archive, entries, "upload", destination=destination):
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

    studies = await in_archive(request, store_all)
    if tally.studies:
        await audited(request, "store", tally.studies)
    counts = {state: tally.states[state] for state in ("stored", "duplicate", "refused")}
    return {**counts, "studies": studies, "skipped": len(skipped), "reasons": skipped[:_MAX_REASONS]}
