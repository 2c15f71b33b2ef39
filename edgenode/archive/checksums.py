"""Quick checksums of bytes that this process has seen to match their digest.

SHA-256 costs more than all the rest of sending an image. A later read is checked against these instead,
a piece at a time, which also lets a viewer take one frame of a large object.
"""

import hashlib
from array import array
from typing import BinaryIO, NamedTuple

from xxhash import xxh3_64, xxh3_64_intdigest

PIECE_BYTES = 1 << 20


class Checksums(NamedTuple):
    size: int
    pieces: "array[int]"

    def fits(self, number: int, piece: bytes) -> bool:
        return xxh3_64_intdigest(piece) == self.pieces[number]


class Hasher:
    def __init__(self) -> None:
        self._sha256 = hashlib.sha256()
        self._size = 0
        self._whole_pieces = array("Q")
        self._piece = xxh3_64()

    def update(self, chunk: bytes | bytearray | memoryview) -> None:
        self._sha256.update(chunk)
        rest = memoryview(chunk)
        while len(rest) >= (room := PIECE_BYTES - self._size % PIECE_BYTES):
            self._piece.update(rest[:room])
            self._whole_pieces.append(self._piece.intdigest())
            self._piece.reset()
            self._size, rest = self._size + room, rest[room:]
        self._piece.update(rest)
        self._size += len(rest)

    def result(self) -> tuple[str, Checksums]:
        pieces = self._whole_pieces + array("Q", [self._piece.intdigest()])
        return self._sha256.hexdigest(), Checksums(self._size, pieces)


def of_stream(stream: BinaryIO) -> tuple[str, Checksums]:
    hasher = Hasher()
    while piece := stream.read(PIECE_BYTES):
        hasher.update(piece)
    return hasher.result()
