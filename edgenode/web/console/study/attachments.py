"""Adds and shows a study's notes, scans and recordings. An uploaded file is never served as a page."""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.clinical import attachments
from edgenode.clinical.attachments import About, Attachment
from edgenode.index.studies import Study
from edgenode.model.errors import NotFound, NotHeld
from edgenode.model.message import N_
from edgenode.web.access import Permission
from edgenode.web.console import pages
from edgenode.web.console.downloads import download
from edgenode.web.console.study.common import actor_of, in_archive, study_of, to_study
from edgenode.web.console.study.documents import pdf_page
from edgenode.web.console.study.uploads import received
from edgenode.web.context import caller_of, local_node_of, may_see

# A browser runs no script in any of these. SVG, HTML and XML are left out on purpose.
_SHOWN = {
    **{f"image/{name}": "image" for name in ("jpeg", "png", "gif", "webp")},
    **{
        f"audio/{name}": "audio"
        for name in ("mpeg", "mp4", "x-m4a", "aac", "ogg", "webm", "wav", "x-wav", "flac")
    },
    "application/pdf": "pdf",
}
# Other files are saved, under one of these endings or else one that no program claims.
_ENDINGS = ("txt", "doc", "docx", "odt", "rtf", "tif", "tiff", "heic", "amr", "3gp", "opus", "mp4")


@dataclass(frozen=True)
class Item:
    """An attachment, and how the page shows it."""

    attachment: Attachment
    shown_as: str
    """note, image, audio, pdf or file; "" while its bytes are elsewhere."""
    text: str = ""


def items_of(archive: Archive, study: Study, visible: Collection[str] | None) -> list[Item]:
    """A study's attachments, and those about its patient that came with the `visible` studies."""
    found = attachments.attachments(archive, study.key)
    return [_item(archive, one) for one in found if visible is None or one.study in visible]


def _item(archive: Archive, one: Attachment) -> Item:
    with suppress(NotHeld):
        if one.is_note:
            return Item(one, "note", attachments.note_text(archive, one))
    return Item(one, _SHOWN.get(one.media_type, "file") if one.held and not one.is_note else "")


def _about(request: web.Request, given: str | None) -> About:
    """What is about a patient goes into each of their studies, which a scope may not cover."""
    return "patient" if given == "patient" and not caller_of(request).is_scoped else "study"


def _context(request: web.Request, fields: Mapping[str, str]) -> attachments.Context:
    shown = fields["shown_notes"].split() if "shown_notes" in fields else None
    return attachments.Context(caller_of(request).may(Permission.REPORT), "retake" in fields, shown)


async def add_note(request: web.Request) -> web.Response:
    study, fields = await study_of(request, ordered=True), await pages.form_of(request)
    text, about = fields.get("text", ""), _about(request, fields.get("about"))
    await asyncio.to_thread(
        attachments.add_note,
        local_node_of(request),
        study.key,
        text,
        actor_of(request),
        about,
        _context(request, fields),
    )
    if "to_worklist" in fields:
        return pages.redirect(
            request, "/reading", N_("The clinic is asked. The case returns with its answer.")
        )
    return to_study(request, study, N_("It is attached, and travels with the study."))


async def add_file(request: web.Request) -> web.Response:
    """Attaches the request's body as a file. The form's other fields are in the query."""
    study = await study_of(request, ordered=True)
    title, about = request.query.get("file", ""), _about(request, request.query.get("about"))
    async with received(request, attachments.MAX_FILE_BYTES) as path:
        with path.open("rb") as file:
            await asyncio.to_thread(
                attachments.add_file,
                local_node_of(request),
                study.key,
                file,
                title,
                request.content_type,
                actor_of(request),
                about,
                _context(request, request.query),
            )
    return to_study(request, study, N_("It is attached, and travels with the study."))


async def show(request: web.Request) -> web.StreamResponse:
    study = await study_of(request, "view", ordered=True)

    def read(archive: Archive) -> tuple[Attachment, bytes]:
        one = attachments.find(archive, study.key, request.match_info["attachment"])
        if not may_see(request, one.study):
            raise NotFound("The study has no such attachment. See `edgenode study attachments`.")
        with archive.open_object(one.study, one.digest) as stream:
            return one, stream.read(attachments.MAX_FILE_BYTES)

    one, data = await in_archive(request, read)
    if one.media_type not in _SHOWN:
        ending = one.title.rpartition(".")[2].lower()
        return await download(
            request,
            f"attachment.{ending if ending in _ENDINGS else 'bin'}",
            "application/octet-stream",
            [data],
        )
    if _SHOWN[one.media_type] == "pdf":
        return await pdf_page(request, study, data)
    return _range_response(request, data, one.media_type)


def _range_response(request: web.Request, data: bytes, media_type: str) -> web.Response:
    """Serves the requested byte range, or all. Phones play audio only from a server that supports ranges."""
    response = web.Response(body=data, content_type=media_type, headers={"Accept-Ranges": "bytes"})
    with suppress(ValueError):
        if "Range" in request.headers and (part := range(len(data))[request.http_range]):
            response.set_status(206)
            response.headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{len(data)}"
            response.body = data[part.start : part.stop]
    return response
