"""A seekable stream over bytes that come in pieces, each checked whole before any of it is read."""

import io
from abc import abstractmethod
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class PieceReader(io.RawIOBase):
    """Holds one piece in memory, and owns the stream that they come from."""

    def __init__(self, source: BinaryIO) -> None:
        self.source = source
        self.size = 0
        self._position = self._start = 0
        self._piece = b""

    @abstractmethod
    def piece_at(self, position: int) -> tuple[int, bytes]:
        """The piece that holds this position, and where it starts."""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise ValueError("negative seek position")
        self._position = position
        return position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if self._position >= self.size:
            return 0
        if not 0 <= self._position - self._start < len(self._piece):
            self._start, self._piece = self.piece_at(self._position)
        target = memoryview(buffer).cast("B")
        part = memoryview(self._piece)[self._position - self._start :][: len(target)]
        target[: len(part)] = part
        self._position += len(part)
        return len(part)

    def close(self) -> None:
        self.source.close()
        super().close()
