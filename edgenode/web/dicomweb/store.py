"""STOW-RS. Each part goes to disk as it arrives, and is durable before the reply lists it."""

import asyncio
import io
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import BinaryIO

from aiohttp import web

from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.archive.staging import scratch_file
from edgenode.dicom import charsets, multipart, part10
from edgenode.dicom.assembling import Assembly
from edgenode.dicom.header import MAX_ELEMENTS
from edgenode.dicom.scanner import Scanner
from edgenode.model import canonical
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json
from edgenode.model.documents import MAX_STUDY_UID_CHARS, uid_of
from edgenode.model.errors import BadCall, BadDicom, EdgenodeError, OutOfSpace, Refused, Unavailable
from edgenode.web.context import audited
from edgenode.web.dicomweb import media, replies, resources
from edgenode.web.dicomweb.metadata_parts import MetadataParts
from edgenode.web.dicomweb.native_xml import to_xml

MAX_PARTS = 50_000

_SOP_CLASS, _SOP_INSTANCE, _STUDY, _SERIES = 0x00080016, 0x00080018, 0x0020000D, 0x0020000E
_OUT_OF_RESOURCES = 0xA700
_UID_TAGS = (_SOP_CLASS, _SOP_INSTANCE, _STUDY, _SERIES)
_FAILURE_REASONS: dict[type[EdgenodeError], int] = {
    OutOfSpace: _OUT_OF_RESOURCES,
    Unavailable: _OUT_OF_RESOURCES,
    Refused: 0xA900,
    BadDicom: 0xC000,
    BadCall: 0xC000,
}


@dataclass
class _Outcome:
    stored: list[Json] = field(default_factory=list)
    failed: list[Json] = field(default_factory=list)
    studies: set[str] = field(default_factory=set)

    def succeed(self, uids: dict[int, str], stored: ingest.Stored, root: str) -> None:
        url = resources.address(root, uid_of(stored.study), uids.get(_SERIES, ""), stored.sop_uid)
        self.stored.append(_reference(uids) | {"00081190": _attribute("UR", url)})
        self.studies.add(stored.study)

    @contextmanager
    def recording_failure(self, uids: dict[int, str]) -> Iterator[None]:
        """An instance's failure leaves the others alone. One of the request passes through."""
        try:
            yield
        except BadCall:
            raise
        except EdgenodeError as error:
            self.fail(uids, error)

    def fail(self, uids: dict[int, str], error: EdgenodeError) -> None:
        reason = next((code for kind, code in _FAILURE_REASONS.items() if isinstance(error, kind)), 0x0110)
        why = {"00081197": _attribute("US", reason), "00000902": _attribute("LO", str(error))}
        self.failed.append(_reference(uids) | why)


async def post(request: web.Request) -> web.StreamResponse:
    sent = media.parse(request.headers.get("Content-Type", ""))
    if sent.type != media.DICOM and not (sent.multipart and sent.type in (media.ANY, media.JSON, media.XML)):
        message = f'Send {media.MULTIPART} with type="{media.DICOM}", "{media.JSON}" or "{media.XML}".'
        raise media.refusal(web.HTTPUnsupportedMediaType, message)
    if sent.multipart and not sent.boundary:
        raise BadCall("The Content-Type names no boundary. Add the one that the body uses.")
    reply_type = replies.data_set_format(request)
    reader, outcome = multipart.Reader(request.content, sent.boundary), _Outcome()
    try:
        if sent.type in (media.JSON, media.XML):
            await _store_metadata(request, reader, sent.type, outcome)
        else:
            async for _ in _parts(reader):
                await _store_file(request, reader.pieces(), outcome)
    except BadCall as error:
        if not outcome.stored:
            raise
        outcome.fail({}, error)
    finally:
        if outcome.studies:
            await audited(request, "store", studies=outcome.studies)
    if not (outcome.stored or outcome.failed):
        raise BadCall("The request has no instance in it. Send at least one.")
    result = _result(outcome, resources.root_of(request))
    body = canonical.encode(result) if reply_type == media.JSON else to_xml(result, "")
    return web.Response(body=body, status=_status(outcome), content_type=reply_type)


async def _parts(reader: multipart.Reader) -> AsyncIterator[None]:
    for _ in range(MAX_PARTS):
        if not await reader.next_part():
            return
        yield
    if await reader.next_part():
        raise BadCall("A request may have {limit} parts. Send the rest in another.", limit=MAX_PARTS)


async def _store_file(request: web.Request, pieces: AsyncIterator[bytes], outcome: _Outcome) -> None:
    archive, start, uids = resources.archive_of(request), await anext(pieces), dict[int, str]()
    with outcome.recording_failure(uids), ExitStack() as stack:
        incoming, syntax = await asyncio.to_thread(_begin, stack, archive, start, uids)
        async for piece in pieces:
            await asyncio.to_thread(incoming.write, piece)
        stored = await asyncio.to_thread(_finish, incoming, syntax, request.match_info.get("study"), uids)
        outcome.succeed(uids, stored, resources.root_of(request))


async def _store_metadata(
    request: web.Request, reader: multipart.Reader, metadata_type: str, outcome: _Outcome
) -> None:
    archive = resources.archive_of(request)

    def store(data_set: Json, uids: dict[int, str]) -> ingest.Stored:
        assembly = Assembly(data_set, parts.bulk, parts.file)
        with ingest.intake(archive, assembly.syntax, ingest.Source(via="stow")) as incoming:
            for piece in assembly.pieces():
                incoming.write(piece)
            return _finish(incoming, assembly.syntax, request.match_info.get("study"), uids)

    with outcome.recording_failure({}), ExitStack() as stack:
        _, file = await asyncio.to_thread(stack.enter_context, scratch_file(archive))
        parts = MetadataParts(archive, file, metadata_type)
        async for _part in _parts(reader):
            await parts.take(reader)
        if len(parts.data_sets) > MAX_PARTS:
            raise BadCall("A request may have {limit} instances. Send the rest in another.", limit=MAX_PARTS)
        for data_set in parts.data_sets:
            uids = {tag: uid for tag in _UID_TAGS if (uid := text_of(data_set, f"{tag:08X}"))}
            with outcome.recording_failure(uids):
                stored = await asyncio.to_thread(store, data_set, uids)
                outcome.succeed(uids, stored, resources.root_of(request))


def _begin(
    stack: ExitStack, archive: Archive, start: bytes, uids: dict[int, str]
) -> tuple[ingest.Intake, str]:
    offset, syntax, sop_class = part10.locate(io.BytesIO(start))
    data = start[offset:]
    _read_uids(io.BytesIO(data), syntax, uids)
    incoming = stack.enter_context(
        ingest.intake(archive, syntax, ingest.Source(via="stow", sop_class=sop_class))
    )
    incoming.write(data)
    return incoming, syntax


def _finish(incoming: ingest.Intake, syntax: str, study: str | None, uids: dict[int, str]) -> ingest.Stored:
    if len(uids) < len(_UID_TAGS):
        _read_uids(incoming.upload.readable(), syntax, uids)
    if study is not None and uids.get(_STUDY, study) != study:
        raise Refused("The instance belongs to another study than the address names. Send it to /studies.")
    return incoming.finish()


def _read_uids(stream: BinaryIO, syntax: str, uids: dict[int, str]) -> None:
    """As far as they can be read, so that the reply can name even an instance that is refused."""
    with suppress(BadDicom):
        scanner = Scanner(stream, syntax)
        for element in islice(scanner.top(), MAX_ELEMENTS):
            if element.tag in _UID_TAGS:
                value = scanner.read(element.offset, min(element.end - element.offset, MAX_STUDY_UID_CHARS))
                uids.setdefault(element.tag, charsets.decode(value, "")[0].strip(" \0"))
                if len(uids) == len(_UID_TAGS):
                    return


def _reference(uids: dict[int, str]) -> Json:
    names = {"00081150": _SOP_CLASS, "00081155": _SOP_INSTANCE}
    return {key: _attribute("UI", uids[tag]) for key, tag in names.items() if uids.get(tag)}


def _result(outcome: _Outcome, root: str) -> Json:
    studies = {uid_of(study) for study in outcome.studies}
    result = {
        "00081190": _attribute("UR", *([resources.address(root, *studies)] if len(studies) == 1 else []))
    }
    sequences = {
        "00081198": [item for item in outcome.failed if "00081155" in item],
        "00081199": outcome.stored,
        "0008119A": [item for item in outcome.failed if "00081155" not in item],
    }
    return result | {tag: _attribute("SQ", *items) for tag, items in sequences.items() if items}


def _status(outcome: _Outcome) -> int:
    if outcome.stored:
        return 202 if outcome.failed else 200
    # A sender gives up on 409, and should not when the fault is ours.
    return 503 if any(item["00081197"]["Value"] == [_OUT_OF_RESOURCES] for item in outcome.failed) else 409


def _attribute(vr: str, *values: object) -> Json:
    return {"vr": vr, "Value": list(values)} if values else {"vr": vr}
