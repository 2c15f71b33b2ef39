"""Seekable views of a stream, in bounded memory."""

import io
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from edgenode.model.errors import BadDicom

CHUNK_BYTES = 1 << 20
# Deflate shrinks zeros a thousandfold, so a small upload could otherwise keep a core busy for long.
MAX_INFLATED_BYTES = 16 << 30


def chunks(stream: BinaryIO, start: int, end: int) -> Iterator[bytes]:
    """The bytes from `start` to `end`. Others may move the stream between two chunks."""
    for position in range(start, end, CHUNK_BYTES):
        yield read_at(stream, position, min(CHUNK_BYTES, end - position))


def read_at(stream: BinaryIO, offset: int, count: int) -> bytes:
    """Reads exactly `count` bytes, or raises `BadDicom`."""
    data = read_up_to(stream, offset, count)
    if len(data) < count:
        raise BadDicom("The data set is truncated: it ends inside a value. Send it again.")
    return data


def read_up_to(stream: BinaryIO, offset: int, count: int) -> bytes:
    """Reads `count` bytes, or fewer at the end of the stream."""
    stream.seek(offset)
    data = stream.read(count)
    while len(data) < count and (more := stream.read(count - len(data))):
        data += more
    return data


def tail(stream: BinaryIO, offset: int) -> BinaryIO:
    """The stream from `offset` on, as a stream of its own. Closing it leaves `stream` open."""
    return io.BufferedReader(_Tail(stream, offset))


def inflated(stream: BinaryIO) -> BinaryIO:
    """What a raw deflate stream holds. Seeking far back starts over, so read forwards."""
    return io.BufferedReader(_Inflated(stream), CHUNK_BYTES)


class _View(io.RawIOBase):
    position = 0

    def size(self) -> int:
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET:
            offset += self.position if whence == io.SEEK_CUR else self.size()
        self.position = offset
        return offset


class _Tail(_View):
    def __init__(self, stream: BinaryIO, offset: int) -> None:
        self._stream, self._offset = stream, offset

    def size(self) -> int:
        return self._stream.seek(0, io.SEEK_END) - self._offset

    def readinto(self, buffer: Any) -> int:
        data = read_up_to(self._stream, self._offset + self.position, len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


class _Inflated(_View):
    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._restart()

    def _restart(self) -> None:
        self._inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        self._consumed = self._start = 0
        self._block = b""

    def _advance(self) -> bool:
        if self._inflater.eof:
            return False
        data = self._inflater.unconsumed_tail
        if not data:
            data = read_up_to(self._stream, self._consumed, 1 << 16)
            self._consumed += len(data)
        try:
            block = self._inflater.decompress(data, CHUNK_BYTES)
        except zlib.error:
            raise BadDicom("The deflated data set is damaged. Send it again.") from None
        if not (data or block or self._inflater.eof):
            raise BadDicom("The deflated data set is truncated. Send it again.")
        self._start += len(self._block)
        self._block = block
        if self._start > MAX_INFLATED_BYTES:
            raise BadDicom(
                "The data set inflates to over {limit} GiB. Send it plain.", limit=MAX_INFLATED_BYTES >> 30
            )
        return True

    def size(self) -> int:
        while self._advance():
            pass
        return self._start + len(self._block)

    def readinto(self, buffer: Any) -> int:
        if self.position < self._start:
            self._restart()
        while self.position >= self._start + len(self._block):
            if not self._advance():
                return 0
        skip = self.position - self._start
        data = self._block[skip : skip + len(buffer)]
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)
