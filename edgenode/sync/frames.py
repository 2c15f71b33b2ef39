"""Many objects in one stream: for each a length, a JSON head, and its bytes from `offset` to `size`."""

from collections.abc import AsyncIterator
from typing import Annotated

import msgspec

from edgenode.model.documents import MAX_OBJECT_BYTES, Digest, StudyKey
from edgenode.model.errors import BadCall
from edgenode.sync.messages import JSON, MAX_BATCH, decode

FRAMES = "application/vnd.edgenode.objects"
RAW = "raw"
MAX_HEAD_BYTES = 4096
_LENGTH_BYTES = 2

Size = Annotated[int, msgspec.Meta(ge=0, le=MAX_OBJECT_BYTES)]
Form = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-z-]{1,40}\Z")]


class Wanted(msgspec.Struct, frozen=True, omit_defaults=True):
    """The receiver has the first `offset` bytes of this form of the object."""

    study: StudyKey
    digest: Digest
    form: Form = RAW
    offset: Size = 0


class Wants(msgspec.Struct, omit_defaults=True):
    objects: Annotated[list[Wanted], msgspec.Meta(max_length=MAX_BATCH)]
    postponed: dict[str, str] = {}
    """By digest, why the receiver will ask for an object only later."""


class Head(msgspec.Struct, frozen=True, omit_defaults=True):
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


def encode_head(head: Head) -> bytes:
    data = msgspec.json.encode(head)
    return len(data).to_bytes(_LENGTH_BYTES) + data


class FrameReader:
    def __init__(self, chunks: AsyncIterator[bytes]) -> None:
        self._chunks = chunks
        self._buffer = memoryview(b"")

    async def head(self) -> Head | None:
        """None at the end of the stream."""
        if not await self._fill():
            return None
        length = int.from_bytes(await self._exactly(_LENGTH_BYTES))
        if length > MAX_HEAD_BYTES:
            raise BadCall(f"A frame's head may have {MAX_HEAD_BYTES} bytes.")
        return decode(await self._exactly(length), JSON, Head)

    async def body(self, length: int) -> AsyncIterator[memoryview]:
        while length:
            if not await self._fill():
                raise BadCall("The stream of objects ended inside a frame.")
            piece, self._buffer = self._buffer[:length], self._buffer[length:]
            length -= len(piece)
            yield piece

    async def _exactly(self, length: int) -> bytes:
        return b"".join([piece async for piece in self.body(length)])

    async def _fill(self) -> bool:
        if not self._buffer:
            self._buffer = memoryview(await anext(self._chunks, b""))
        return bool(self._buffer)
