"""Each parser that we wrote: how to call it, valid inputs to mutate, and inputs past its limits."""

import asyncio
import atexit
import io
import json
import shutil
import struct
import tempfile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl

import zstandard

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.dicom import multipart
from edgenode.dicom.capture import clips
from edgenode.dicom.header import read_header
from edgenode.dimse import commands
from edgenode.index.search import language
from edgenode.model import documents, scope, selector
from edgenode.model.errors import BadCall, Corrupt
from edgenode.model.shipped import FILTERS
from edgenode.records import incoming_orders, mllp, patients
from edgenode.records import messages as hl7
from edgenode.sync import messages
from edgenode.sync.catalog import admission
from edgenode.sync.courier import bundle
from edgenode.sync.objects import frames
from edgenode.sync.trust import invitations
from edgenode.web.fhir import search as fhir_search
from tests.records import peers as record_system
from tests.support import samples

EXPLICIT = "1.2.840.10008.1.2.1"
STUDY, DIGEST = "clinic:1.2.3", "ab" * 32
FACTS = scope.facts_of(STUDY, {"PatientName": "a" * 60 + "!", "StudyDate": "20240131"}, ["CT", "SR"], False)


class Target(NamedTuple):
    parse: object
    valid: list
    too_much: list
    """Each must be refused."""


def _selector(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        scope.compile_scope(scope.read_scope(Path(file.name)))(FACTS)


def _selectors():
    examples = [path.read_bytes() for path in sorted((FILTERS / "selectors").glob("*.json"))]
    intricate = {
        "$or": [{"PatientName": {"$regex": "^(a+)+$"}}, {"ModalitiesInStudy": {"$size": 2, "$all": ["CT"]}}],
        "$not": {"ModalitiesInStudy": {"$elemMatch": {"$in": ["MR", None]}}},
        "StudyDate": {"$gte": "20240101", "$type": "string", "$exists": True},
        "$nor": [{"urgent": {"$in": [True]}}],
    }
    too_much = [
        b'{"$not":' * 200_000,
        b'{"$not":' * 40 + b'{"site":"a"}' + b"}" * 40,
        json.dumps({"site": {"$in": [0] * (selector.MAX_SELECTOR_VALUES + 1)}}).encode(),
        json.dumps({"site": {"$regex": "((a{999}){999}){999}"}}).encode(),
        b" " * (5 << 20),
    ]
    return Target(_selector, [*examples, json.dumps(intricate).encode()], too_much)


def _searches():
    valid = [
        b'KVP<90 StudyDate=2024-01..2024-03 "left lung" nod*',
        "(0010,0010)='Núñez^A*' Modality!=CT\\MR StudyTime>=10:15".encode(),
        b"RequestAttributesSequence.AccessionNumber=A?1 00180060==83.5 1.2.840",
    ]
    too_much = [b"a" * (language.MAX_SEARCH_CHARS + 1), b"KVP=1 " * 60, b"ContentSequence." * 100 + b"KVP=1"]
    return Target(lambda data: language.parse_search(data.decode(errors="replace")), valid, too_much)


class _Trickle:
    def __init__(self, data):
        self._stream, self._step = io.BytesIO(data), 1 + len(data) // 7

    async def read(self, limit):
        return self._stream.read(min(limit, self._step))

    async def chunks(self):
        while chunk := await self.read(1 << 16):
            yield chunk


async def _parts(data):
    reader = multipart.Reader(_Trickle(data), "B")
    while await reader.next_part():
        async for _ in reader.pieces():
            pass


def _multiparts():
    parts = [multipart.Part("application/dicom", [body], "here") for body in (b"one\r\n-", b"", b"\0" * 90)]
    valid, too_much = b"".join(multipart.write(parts, "B")), b"--B\r\n" + b"X: y\r\n" * 1_000_000
    return Target(lambda data: asyncio.run(_parts(data)), [valid], [too_much])


async def _records(data):
    async for _ in frames.records(_Trickle(data).chunks()):
        pass


def _bomb():
    """A few KB that unpack to a GiB, with no size declared."""
    packer = zstandard.ZstdCompressor().compressobj()
    return b"".join(packer.compress(bytes(1 << 20)) for _ in range(1024)) + packer.flush()


def _frames():
    writer, opening = frames.FrameWriter(), samples.dataset_bytes(_instance())
    head = frames.Head(STUDY, DIGEST, size=len(opening) + 300)
    stream = b"".join(
        writer.head(head) + writer.opening(opening, 3) + frames.IDLE + writer.data(bytes(300), level)
        for level in (None, 3)
    )
    bomb = _bomb()
    too_much = [b"\3\xff\xff\xff", b"\1\0\x20\0" + b" " * 0x2000, b"\x83" + len(bomb).to_bytes(3) + bomb]
    return Target(lambda data: asyncio.run(_records(data)), [stream], too_much)


def _messages():
    def parse(data):
        kind = messages.JSON if data.startswith(b"{") else messages.PACKED_JSON
        messages.decode(data, kind, frames.Wants)

    wants = frames.Wants([frames.Wanted(STUDY, DIGEST, "raw", 7)], postponed={DIGEST: "full"})
    many = frames.Wants(wants.objects * (messages.MAX_BATCH + 1))
    valid = [messages.encode(wants, kind) for kind in (messages.JSON, messages.PACKED_JSON)]
    return Target(parse, valid, [_bomb(), b'{"x":' + b"[" * 1_000_000, messages.encode(many, messages.JSON)])


def _documents():
    header = read_header(io.BytesIO(samples.dataset_bytes(_instance())), EXPLICIT).json
    objects = [{"digest": DIGEST, "size": 9}]
    bodies = {
        "instance": {"header": header, "syntax": EXPLICIT, "objects": objects},
        "receipt": {"held": [DIGEST], "clock": 3},
        "correction": {"changes": {"PatientName": "Núñez", "PatientID": None}},
    }
    # With a key of a stock client's form the revision is not checked, so mutations reach the fields.
    made = [
        documents.new_document(kind, "clinic", b"", STUDY, body).as_json() for kind, body in bodies.items()
    ]
    valid = [json.dumps(one | {"_id": f"{one['kind']}:clinic:1"}).encode() for one in made]
    too_much = [
        valid[1][:-1] + b',"x":' + b"[" * depth + b"]" * depth + b"}" for depth in (200, 1_000_000)
    ] + [valid[1][:-1] + b',"x":"' + b"x" * documents.MAX_DOCUMENT_BYTES + b'"}']
    return Target(admission._parse, valid, too_much)


def _command(data):
    try:
        commands.decode(data)
    except ValueError as error:  # which is how it refuses
        raise BadCall(str(error)) from None


def _commands():
    command = {"CommandField": 1, "MessageID": 7, "AffectedSOPClassUID": "1.2.3", "CommandDataSetType": 0}
    return Target(_command, [commands.encode(command)], [struct.pack("<HHL", 0, 2, 0xFFFFFFF0)])


def _data_sets():
    opening = struct.pack("<HH2sHL", 0x40, 0xA730, b"SQ", 0, 0xFFFFFFFF) + b"\xfe\xff\0\xe0\xff\xff\xff\xff"
    nested = _instance()
    nested.RequestAttributesSequence = [_instance()]
    too_much = [opening * 100_000, struct.pack("<HH2sHL", 8, 0x16, b"UN", 0, 0xFFFFFFF0)]
    return Target(
        lambda data: read_header(io.BytesIO(data), EXPLICIT), [samples.dataset_bytes(nested)], too_much
    )


def _invitations():
    valid = str(invitations.Invitation("hub", "hub.example:8443", DIGEST, "s" * 43)).encode()
    too_much = [b"edgenode1-" + b"W1tb" * 1_000_000]
    return Target(lambda data: invitations.read_invitation(data.decode(errors="replace")), [valid], too_much)


def _bundles():
    channel, drive = bundle.Channel("secret", "up"), tempfile.TemporaryDirectory()
    writer = bundle.Writer(Path(drive.name), channel)
    writer.write(bundle.Record.DATA, b"x" * 50)
    writer.close()
    (part,) = writer.folder.iterdir()
    valid = part.read_bytes()

    def parse(data, drive=drive):
        part.write_bytes(data)
        records = list(bundle.read(writer.folder, channel))
        assert set(records) <= {(bundle.Record.DATA, b"x" * 50), (bundle.Record.LOST, b"")}
        if (bundle.Record.LOST, b"") in records:
            raise Corrupt("Records were lost.")

    return Target(parse, [valid], [valid[:18] + b"\xff\xff\xff\xf0" + valid[22:]])


def _clips():
    def box(kind, *content):
        return struct.pack(">L4s", 8 + sum(map(len, content)), kind) + b"".join(content)

    def table(kind, *numbers):
        return box(kind, struct.pack(f">{len(numbers) + 1}L", 0, *numbers))

    def track(kind):
        entry = box(
            b"avc1", bytes(24), struct.pack(">HH", 64, 48), bytes(50), box(b"avcC", bytes([1, 66, 0, 30]))
        )
        samples = (
            table(b"stts", 1, 2, 100),
            table(b"stsz", 0, 2, 3, 4),
            table(b"stsc", 1, 1, 2, 1),
            table(b"stco", 1, 20),
        )
        where = box(b"minf", box(b"stbl", box(b"stsd", bytes(8), entry), *samples))
        return box(
            b"trak",
            table(b"tkhd", 0, 0, 1),
            box(b"mdia", table(b"mdhd", 0, 0, 1000), box(b"hdlr", bytes(8), kind), where),
        )

    def parse(data):
        content = clips.read_clip(io.BytesIO(data), len(data))
        assert sum(map(len, content.pieces)) == content.size

    valid = (
        box(b"ftyp", b"mp42")
        + box(b"mdat", bytes(9))
        + box(b"moov", track(b"vide"), track(b"meta"), box(b"udta"))
    )
    return Target(parse, [valid], [valid + box(b"free") * 300_000])


def _instance():
    uids = {
        keyword: samples.uid(keyword)
        for keyword in ("SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID")
    }
    return samples.instance(rows=2, **uids)


def _hl7():
    local = LocalNode.create(
        Path(tempfile.mkdtemp()) / "node", {"node": {"name": "clinic", "role": "clinic"}}
    )
    atexit.register(shutil.rmtree, local.folder.parent)

    async def take(data):
        block = await mllp.Reader(_Trickle(mllp.framed(data))).next()
        hl7.header_of(block)
        segments = hl7.parse(block)
        (patients.merge if segments.named("MRG") else incoming_orders.take)(
            local, segments, Actor("fuzz", "hl7")
        )

    notes = (
        "NTE|1||A \\T\\ b\\.br\\\\XC3B1\\",
        "DG1|1||A15^TB",
        "OBX|1|NM|W^Weight||61|kg",
        "TQ1|||||||202501311430+0100||S",
    )
    valid = [
        record_system.bahmni("ORD-1", *notes, "ZDS|1.2.3"),
        record_system.bahmni(control="XO"),
        record_system.pih("7f3c"),
        record_system.message("ADT^A40", record_system.PATIENT, "MRG|GAN8^^^EMR&1.2&ISO"),
    ]
    too_much = [
        valid[0] + "NTE|||" + filler
        for filler in ("a" * (1 << 20), "^" * 60_000, "\r" * 60_000 + "a", "a" * 30_000)
    ]
    too_much.append(valid[0] + "OBR|1\r" * 300)
    return Target(
        lambda data: asyncio.run(take(data)),
        *([one.encode() for one in texts] for texts in (valid, too_much)),
    )


def _fhir_searches():
    def search(data):
        fhir_search.groups_of("DiagnosticReport", parse_qsl(data.decode(errors="replace")))

    valid = [b"issued=ge2025-01-31T10:00:00%2B02:00&date=ne2024-02&patient.identifier=a|b\\,c,d&based-on=X/1"]
    return Target(search, valid, [b"identifier=" + b"a," * 500])


TARGETS = {
    "HL7 messages": _hl7,
    "FHIR searches": _fhir_searches,
    "selectors": _selectors,
    "search queries": _searches,
    "multipart bodies": _multiparts,
    "sync frames": _frames,
    "sync messages": _messages,
    "catalog documents": _documents,
    "DIMSE commands": _commands,
    "data sets": _data_sets,
    "clips": _clips,
    "invitations": _invitations,
    "courier bundles": _bundles,
}
