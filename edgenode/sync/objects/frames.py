"""Many objects in one stream of records. docs/sync-objects.md specifies it."""

import os
import time
from collections.abc import AsyncIterator, Callable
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
MAX_CONNECTIONS = 16
IDLE = bytes(4)
"""A record that only shows that the sender is still there."""

_MAX_HEAD_BYTES = 4096
_COMPRESSED = 0x80
_HEAD_LEVEL = 3
_TLS_RECORD_BYTES = 16 << 10

Size = Annotated[int, msgspec.Meta(ge=0, le=MAX_OBJECT_BYTES)]
Form = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-z-]{0,40}\Z")]
Distance = Literal["near", "far", "metered"]
Key = tuple[str, str]
"""A study and a digest."""
Timer = Callable[[int, float], None]
"""Is told bytes, and the seconds that the link took for them."""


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
    rate: Annotated[int, msgspec.Meta(ge=0, le=1 << 50)] | None = None
    """The bytes a second at which objects have arrived lately; 0 if none have. Release 0.1.0 never says."""
    connections: Annotated[int, msgspec.Meta(ge=0, le=MAX_CONNECTIONS)] = 0
    """How many a child wants a sending parent to use; 0 for as many as prove useful."""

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
    PADDING = 4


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

    def padding(self, size: int) -> bytes:
        """Bytes for the receiver to time. They are random, since a tunnel may compress."""
        return bytes([_Kind.PADDING]) + size.to_bytes(3) + os.urandom(size)

    def _record(self, kind: _Kind, data: bytes, level: int | None) -> bytes:
        short = data if level is None else plain.compress(data, level, self._last.get(kind, b""))
        if kind is not _Kind.DATA:
            self._last[kind] = data
        code, payload = (kind | _COMPRESSED, short) if len(short) < len(data) else (kind, data)
        return bytes([code]) + len(payload).to_bytes(3) + payload


async def records(
    chunks: AsyncIterator[bytes], timed: Timer | None = None
) -> AsyncIterator[Head | bytes | memoryview]:
    """Heads, and the bytes between them. Plain bytes are passed on at once, so that a cut loses none."""
    source = Source(chunks, timed)
    last: dict[int, bytes] = {}
    while await source.has_more():
        code, *length_bytes = await source.exactly(4)
        kind, length = code & ~_COMPRESSED, int.from_bytes(length_bytes)
        limit = _MAX_HEAD_BYTES if kind == _Kind.HEAD else MAX_RECORD_BYTES
        if kind > _Kind.PADDING or length > limit:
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
        if kind not in (_Kind.IDLE, _Kind.PADDING):
            yield decode(data, JSON, Head) if kind == _Kind.HEAD else data


def _expanded(data: bytes, limit: int, earlier: bytes) -> bytes:
    try:
        return plain.expand(data, limit, earlier)
    except Corrupt as error:
        raise BadCall("The stream of objects is damaged. {error}", error=error) from None


class Source:
    """Reads chunks by length. Only waits inside a record are timed, since a sender pauses between records."""

    def __init__(self, chunks: AsyncIterator[bytes], timed: Timer | None = None) -> None:
        self._chunks = chunks
        self._timed = timed or (lambda size, seconds: None)
        self._buffer = memoryview(b"")

    async def has_more(self, *, is_inside: bool = False) -> bool:
        if not self._buffer:
            began = time.monotonic()
            self._buffer = memoryview(await anext(self._chunks, b""))
            if is_inside:
                self._timed(len(self._buffer), time.monotonic() - began)
            elif len(self._buffer) > _TLS_RECORD_BYTES:  # the rest came with the first, in no time
                self._timed(len(self._buffer) - _TLS_RECORD_BYTES, 0)
        return bool(self._buffer)

    async def pieces(self, length: int) -> AsyncIterator[memoryview]:
        while length:
            if not await self.has_more(is_inside=True):
                raise BadCall("The stream of objects ended inside a record.")
            piece, self._buffer = self._buffer[:length], self._buffer[length:]
            length -= len(piece)
            yield piece

    async def exactly(self, length: int) -> bytes:
        return b"".join([piece async for piece in self.pieces(length)])
