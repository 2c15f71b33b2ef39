"""Many objects in one stream of records. docs/sync-objects.md specifies it."""

from collections.abc import AsyncIterator
from enum import IntEnum
from typing import Annotated, Literal

import msgspec

from edgenode.dicom.packing import plain
from edgenode.model.documents import MAX_OBJECT_BYTES, Digest, StudyKey
from edgenode.model.errors import BadCall, Corrupt
from edgenode.model.message import Message
from edgenode.sync.messages import JSON, MAX_BATCH, as_reasons, decode

FRAMES = "application/vnd.edgenode.objects"
RAW = "raw"
PACKED = "pack-"
"""Followed by a mark of the very container, since one object can be packed in many ways."""
MAX_RECORD_BYTES = 1 << 20
IDLE = bytes(4)
"""A record that only shows that the sender is still there."""

_MAX_HEAD_BYTES = 4096
_COMPRESSED = 0x80
_HEAD_LEVEL = 3

Size = Annotated[int, msgspec.Meta(ge=0, le=MAX_OBJECT_BYTES)]
Form = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-z-]{0,40}\Z")]
Distance = Literal["near", "far", "metered"]
Key = tuple[str, str]
"""A study and a digest."""


class Wanted(msgspec.Struct, frozen=True, omit_defaults=True):
    """A request for an object.

    The receiver has the first `offset` bytes of this form; with no form, any will do.
    """

    study: StudyKey
    digest: Digest
    form: Form = ""
    offset: Size = 0
    rank: int = 0

    @property
    def key(self) -> Key:
        return self.study, self.digest


class Wants(msgspec.Struct, omit_defaults=True):
    objects: Annotated[list[Wanted], msgspec.Meta(max_length=MAX_BATCH)] = []
    reranked: Annotated[list[Wanted], msgspec.Meta(max_length=MAX_BATCH)] = []
    """Objects asked for earlier, with their new rank."""
    postponed: dict[str, str] = {}
    """By digest, why the receiver will ask for an object only later."""
    distance: Distance = "far"
    """What the child knows of the link, for a parent that is to send."""
    postponed_messages: dict[str, Message] = {}
    """The codes and arguments of those reasons in `postponed` that have arguments."""

    @property
    def reasons(self) -> dict[str, Message]:
        return as_reasons(self.postponed, self.postponed_messages)


class Head(msgspec.Struct, frozen=True, omit_defaults=True):
    """Starts an object in the stream. The bytes up to the next head are this form of it, from `offset` on."""

    study: StudyKey
    digest: Digest
    form: Form = RAW
    offset: Size = 0
    size: Size = 0
    missing: Annotated[str, msgspec.Meta(max_length=300)] = ""
    """Why the sender cannot supply it. No bytes follow."""

    def __post_init__(self) -> None:
        if self.offset > self.size:
            raise ValueError("offset is past size")

    @property
    def key(self) -> Key:
        return self.study, self.digest


class _Kind(IntEnum):
    IDLE = 0
    HEAD = 1
    OPENING = 2
    DATA = 3


class FrameWriter:
    """Encodes records.

    Heads and openings are compressed against the previous one, which shares most of it.
    """

    def __init__(self) -> None:
        self._last: dict[_Kind, bytes] = {}

    def head(self, head: Head) -> bytes:
        return self._record(_Kind.HEAD, msgspec.json.encode(head), _HEAD_LEVEL)

    def opening(self, data: bytes, level: int) -> bytes:
        """An object's first bytes."""
        return self._record(_Kind.OPENING, data, level)

    def data(self, data: bytes, level: int | None = None) -> bytes:
        return self._record(_Kind.DATA, data, level)

    def _record(self, kind: _Kind, data: bytes, level: int | None) -> bytes:
        short = data if level is None else plain.compress(data, level, self._last.get(kind, b""))
        if kind is not _Kind.DATA:
            self._last[kind] = data
        code, payload = (kind | _COMPRESSED, short) if len(short) < len(data) else (kind, data)
        return bytes([code]) + len(payload).to_bytes(3) + payload


async def records(chunks: AsyncIterator[bytes]) -> AsyncIterator[Head | bytes | memoryview]:
    """Heads, and the bytes between them. Plain bytes are passed on at once, so that a cut loses none."""
    source = _Source(chunks)
    last: dict[int, bytes] = {}
    while await source.has_more():
        code, *length_bytes = await source.exactly(4)
        kind, length = code & ~_COMPRESSED, int.from_bytes(length_bytes)
        limit = _MAX_HEAD_BYTES if kind == _Kind.HEAD else MAX_RECORD_BYTES
        if kind > _Kind.DATA or length > limit:
            raise BadCall("The stream of objects has a record of an unknown kind, or one that is too long.")
        if code == _Kind.DATA:
            async for piece in source.pieces(length):
                yield piece
            continue
        data = await source.exactly(length)
        if code & _COMPRESSED:
            data = _expanded(data, limit, last.get(kind, b""))
        if kind in (_Kind.HEAD, _Kind.OPENING):
            last[kind] = data
        if kind != _Kind.IDLE:
            yield decode(data, JSON, Head) if kind == _Kind.HEAD else data


def _expanded(data: bytes, limit: int, earlier: bytes) -> bytes:
    try:
        return plain.expand(data, limit, earlier)
    except Corrupt as error:
        raise BadCall("The stream of objects is damaged. {error}", error=error) from None


class _Source:
    def __init__(self, chunks: AsyncIterator[bytes]) -> None:
        self._chunks = chunks
        self._buffer = memoryview(b"")

    async def has_more(self) -> bool:
        if not self._buffer:
            self._buffer = memoryview(await anext(self._chunks, b""))
        return bool(self._buffer)

    async def pieces(self, length: int) -> AsyncIterator[memoryview]:
        while length:
            if not await self.has_more():
                raise BadCall("The stream of objects ended inside a record.")
            piece, self._buffer = self._buffer[:length], self._buffer[length:]
            length -= len(piece)
            yield piece

    async def exactly(self, length: int) -> bytes:
        return b"".join([piece async for piece in self.pieces(length)])
