"""STOW-RS. Each part goes to disk as it arrives, and is durable before the reply lists it."""

import asyncio
import io
from collections.abc import AsyncIterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import BinaryIO

from aiohttp import web

from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.dicom import charsets, multipart, part10
from edgenode.dicom.header import MAX_ELEMENTS
from edgenode.dicom.scanner import Scanner
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.documents import MAX_STUDY_UID_CHARS, uid_of
from edgenode.model.errors import BadCall, BadDicom, EdgenodeError, OutOfSpace, Refused, Unavailable
from edgenode.web.context import audited
from edgenode.web.dicomweb import media, replies, resources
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

    def fail(self, uids: dict[int, str], error: EdgenodeError) -> None:
        reason = next((code for kind, code in _FAILURE_REASONS.items() if isinstance(error, kind)), 0x0110)
        why = {"00081197": _attribute("US", reason), "00000902": _attribute("LO", str(error))}
        self.failed.append(_reference(uids) | why)


async def post(request: web.Request) -> web.StreamResponse:
    sent = media.parse(request.headers.get("Content-Type", ""))
    if sent.type != media.DICOM and not (sent.multipart and sent.type == media.ANY):
        message = f'Send Part 10 files as {media.MULTIPART}; type="{media.DICOM}".'
        raise media.refusal(web.HTTPUnsupportedMediaType, message)
    if sent.multipart and not sent.boundary:
        raise BadCall("The Content-Type names no boundary. Add the one that the body uses.")
    reply_type = replies.data_set_format(request)
    reader, outcome = multipart.Reader(request.content, sent.boundary), _Outcome()
    try:
        while await reader.next_part():
            if len(outcome.stored) + len(outcome.failed) >= MAX_PARTS:
                raise BadCall(f"A request may have {MAX_PARTS} parts. Send the rest in another.")
            await _store_part(request, reader.pieces(), outcome)
    except BadCall as error:
        if not outcome.stored:
            raise
        outcome.fail({}, error)
    finally:
        if outcome.studies:
            await audited(request, "store", studies=outcome.studies)
    if not (outcome.stored or outcome.failed):
        raise BadCall("The request has no parts. Send at least one Part 10 file.")
    result = _result(outcome, resources.root_of(request))
    body = canonical.encode(result) if reply_type == media.JSON else to_xml(result, "")
    return web.Response(body=body, status=_status(outcome), content_type=reply_type)


async def _store_part(request: web.Request, pieces: AsyncIterator[bytes], outcome: _Outcome) -> None:
    start, uids = await anext(pieces), dict[int, str]()
    try:
        with ExitStack() as stack:
            incoming, syntax = await asyncio.to_thread(
                _begin, stack, resources.archive_of(request), start, uids
            )
            async for piece in pieces:
                await asyncio.to_thread(incoming.write, piece)
            stored = await asyncio.to_thread(_finish, incoming, syntax, request.match_info.get("study"), uids)
    except BadCall:
        raise
    except EdgenodeError as error:
        outcome.fail(uids, error)
        return
    url = resources.address(
        resources.root_of(request), uid_of(stored.study), uids.get(_SERIES, ""), stored.sop_uid
    )
    outcome.stored.append(_reference(uids) | {"00081190": _attribute("UR", url)})
    outcome.studies.add(stored.study)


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
        incoming.rewind()
        _read_uids(incoming.file, syntax, uids)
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
