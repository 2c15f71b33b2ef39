"""Notes, scanned referrals and audio. They travel with their study, as its objects."""

import io
import secrets
from collections.abc import Collection
from dataclasses import dataclass
from typing import BinaryIO, Literal

import msgspec

from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import cases
from edgenode.clinical.common import Actor, get_study, studies_of_patient
from edgenode.model.canonical import Json
from edgenode.model.documents import Document
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.retraction import fold_retractions
from edgenode.runtime import audit

KIND = "attachment"
NOTE = "text/plain"
MAX_FILE_BYTES = 50_000_000
MAX_NOTE_CHARS = 20_000
_MAX_TITLE_CHARS = 200

About = Literal["study", "patient"]


@dataclass(frozen=True)
class Attachment:
    """A note or a file.

    `title` and `media_type` are the sender's text: never use them in a path or header.
    """

    id: str
    study: str
    digest: str
    size: int
    title: str
    media_type: str
    is_note: bool
    about: About
    author: str
    node: str
    at: str
    held: bool


@dataclass(frozen=True)
class Context:
    """What a note means for its study's case."""

    by_reader: bool = False
    """A radiologist wrote it. So it is a question, even at the study's own site."""
    retake: bool = False
    shown: Collection[str] | None = None
    """The ids of the notes that its writer saw, and so answers. None: all that this node holds."""


_PLAIN = Context()


class _Fields(msgspec.Struct):
    key: str = ""
    title: str = ""
    media_type: str = "application/octet-stream"
    note: bool = False
    about: About = "study"
    author: str = ""


def add_note(
    local: LocalNode, key: str, text: str, by: Actor, about: About = "study", context: Context = _PLAIN
) -> None:
    text = text.replace("\r\n", "\n").strip()
    if not 0 < len(text) <= MAX_NOTE_CHARS:
        raise BadCall(
            "A note has from 1 to {limit} characters. Attach a longer one as a file.", limit=MAX_NOTE_CHARS
        )
    _add(
        local,
        key,
        _Fields(media_type=NOTE, note=True, about=about),
        io.BytesIO(text.encode(errors="replace")),
        by,
        context,
    )


def add_file(
    local: LocalNode,
    key: str,
    stream: BinaryIO,
    title: str,
    media_type: str,
    by: Actor,
    about: About = "study",
    context: Context = _PLAIN,
) -> None:
    """Attaches a file to a study. `stream` must be seekable."""
    if not 0 < stream.seek(0, io.SEEK_END) <= MAX_FILE_BYTES:
        raise BadCall(
            "An attachment has from 1 byte to {limit} MB. Scan at a lower quality.",
            limit=MAX_FILE_BYTES // 10**6,
        )
    _add(
        local, key, _Fields("", title[:_MAX_TITLE_CHARS], media_type[:100], about=about), stream, by, context
    )


def copy(local: LocalNode, one: Attachment, key: str, stream: BinaryIO, by: Actor) -> None:
    """Attaches the same to another study, under its first author's name."""
    fields = _Fields("", one.title, one.media_type, one.is_note, author=one.author)
    _add(local, key, fields, stream, by, Context(shown=()))


def attachments(archive: Archive, key: str) -> list[Attachment]:
    """The attachments of a study and of its patient, oldest first."""
    found: dict[str, Attachment] = {}
    for study in (key, *(other for other in studies_of_patient(archive, key) if other != key)):
        hidden, _ = fold_retractions(archive.index.documents.edits("retraction", study))
        for document in archive.documents(study, KIND):
            one = None if hidden.covers_document(document) else _attachment(archive, document)
            if (
                one
                and (study == key or one.about == "patient")
                and not (one.id in found and found[one.id].held)
            ):
                found[one.id] = one
    return sorted(found.values(), key=lambda one: one.at)


def find(archive: Archive, key: str, id_: str) -> Attachment:
    for one in attachments(archive, key):
        if one.id == id_:
            return one
    raise NotFound("The study has no such attachment. See `edgenode study attachments`.")


def note_text(archive: Archive, note: Attachment) -> str:
    """Reads a note. Raises `NotHeld` if its bytes have not arrived."""
    with archive.open_object(note.study, note.digest) as stream:
        return stream.read(4 * MAX_NOTE_CHARS).decode(errors="replace")


def _add(local: LocalNode, key: str, fields: _Fields, stream: BinaryIO, by: Actor, context: Context) -> None:
    archive = local.archive
    patient = studies_of_patient(archive, key)
    # What is about a patient goes with each of their studies, since any one may be all that a reader has.
    studies = patient if fields.about == "patient" else [key]
    body = msgspec.to_builtins(fields) | {"key": secrets.token_hex(5), "author": fields.author or by.name}
    for study in studies:
        stream.seek(0)
        ingest.attach(
            archive, KIND, study, body | (_seen(archive, key, context) if study == key else {}), stream
        )
    audit.record(local.private, by.name, "store", by.protocol, studies=studies, detail="attachment")


def _seen(archive: Archive, key: str, context: Context) -> Json:
    study = get_study(archive, key)
    notes = cases.readable_notes(archive, study)
    return {
        "by_reader": context.by_reader,
        "retake": context.retake,
        "images": len(archive.index.cases.images(study)),
        "notes": [id_ for id_ in notes if context.shown is None or id_ in context.shown],
        "reports": cases.report_uids(archive, study),
    }


def _attachment(archive: Archive, document: Document) -> Attachment | None:
    try:
        fields, ((digest, size),) = msgspec.convert(document.body, _Fields), document.objects
    except (msgspec.ValidationError, ValueError):
        return None
    return Attachment(
        id=f"{document.origin}-{fields.key or digest[:10]}",
        study=document.study,
        digest=digest,
        size=size,
        title=fields.title,
        media_type=fields.media_type,
        is_note=fields.note,
        about=fields.about,
        author=fields.author,
        node=document.origin,
        at=document.body.get("at", ""),
        held=archive.is_held(document.study, digest),
    )
