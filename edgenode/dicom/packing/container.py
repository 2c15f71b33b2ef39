"""The container: a table of blocks, each of which unpacks alone. Specified in docs/formats.md."""

import bisect
import io
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from itertools import accumulate
from typing import BinaryIO, NamedTuple

from edgenode.dicom.packing import plain
from edgenode.dicom.packing.pieces import PieceReader
from edgenode.model.errors import Corrupt, NewerFormat

VERSION = 1
MAX_BLOCK_BYTES = 8 << 20
MAX_BLOCKS = 1 << 20
MAX_HEAD_BYTES = 256 << 10

_MAGIC = b"ENPK"
_PREAMBLE = struct.Struct("<4sBQI")
_ENTRY = struct.Struct("<BIII")


class Codec(IntEnum):
    STORED = 0
    ZSTD = 1
    IMAGE = 2


class Entry(NamedTuple):
    """A block's row in the container's table."""

    codec: int
    size: int
    packed_size: int
    crc: int


class Block(NamedTuple):
    """A table entry with its packed bytes."""

    entry: Entry
    payload: bytes


def block_of(data: bytes, codec: Codec, payload: bytes) -> Block:
    """The block for `data`, which is stored as it is unless `payload` is shorter."""
    if len(payload) >= len(data):
        codec, payload = Codec.STORED, data
    return Block(Entry(codec, len(data), len(payload), zlib.crc32(data)), payload)


def unpack_block(block: Block) -> bytes:
    """Returns the block's original bytes. Raises `Corrupt` unless they match its checksum."""
    entry, data = block
    if len(data) != entry.packed_size:
        raise Corrupt("A packed object is cut short.")
    if entry.codec == Codec.ZSTD:
        data = plain.expand(data, entry.size)
    elif entry.codec == Codec.IMAGE:
        # A node that never meets a packed image is spared the codec's memory.
        from edgenode.dicom.packing import image

        data = image.decode(data, entry.size)
    if len(data) != entry.size or zlib.crc32(data) != entry.crc:
        raise Corrupt("A block of a packed object does not match its checksum.")
    return data


def table_size(count: int) -> int:
    return _PREAMBLE.size + count * _ENTRY.size


def encode_table(entries: list[Entry]) -> bytes:
    preamble = _PREAMBLE.pack(_MAGIC, VERSION, sum(entry.size for entry in entries), len(entries))
    return preamble + b"".join(_ENTRY.pack(*entry) for entry in entries)


def write(target: BinaryIO, count: int, blocks: Iterable[Block]) -> int:
    """Writes `count` blocks to an empty, seekable stream, and returns the container's length."""
    target.seek(table_size(count))
    entries = []
    for entry, payload in blocks:
        target.write(payload)
        entries.append(entry)
    length = target.tell()
    target.seek(0)
    target.write(encode_table(entries))
    return length


def read_table(packed: BinaryIO, size: int | None) -> list[Entry]:
    """Reads and checks the table of blocks, and leaves the stream at the first payload."""
    length = packed.seek(0, io.SEEK_END)
    packed.seek(0)
    preamble = packed.read(_PREAMBLE.size)
    if len(preamble) < _PREAMBLE.size or not preamble.startswith(_MAGIC):
        raise Corrupt("These bytes are not a packed object.")
    _, version, declared, count = _PREAMBLE.unpack(preamble)
    if version > VERSION:
        raise NewerFormat("A packed object", version, VERSION)
    if size not in (None, declared):
        raise Corrupt(
            "A packed object declares {declared} bytes, where {size} are expected.",
            declared=declared,
            size=size,
        )
    if version == 0 or count > MAX_BLOCKS or table_size(count) > length:
        raise Corrupt("A packed object's preamble is damaged.")
    entries = [Entry(*fields) for fields in _ENTRY.iter_unpack(packed.read(count * _ENTRY.size))]
    if not (
        all(e.codec <= Codec.IMAGE and 0 < e.packed_size <= e.size <= MAX_BLOCK_BYTES for e in entries)
        and sum(entry.size for entry in entries) == declared
        and sum(entry.packed_size for entry in entries) == length - table_size(count)
    ):
        raise Corrupt("A packed object is cut short, or its table of blocks is damaged.")
    return entries


class _Unpacker(PieceReader):
    def __init__(self, packed: BinaryIO, size: int | None, on_damage: Callable[[], None]) -> None:
        super().__init__(packed)
        self._on_damage = on_damage
        with self._reporting():
            self._entries = read_table(packed, size)
        self._starts = [0, *accumulate(entry.size for entry in self._entries)]
        self._places = list(accumulate((e.packed_size for e in self._entries), initial=packed.tell()))
        self.size = self._starts[-1]

    def piece_at(self, position: int) -> tuple[int, bytes]:
        number = bisect.bisect_right(self._starts, position) - 1
        entry = self._entries[number]
        self.source.seek(self._places[number])
        with self._reporting():
            return self._starts[number], unpack_block(Block(entry, self.source.read(entry.packed_size)))

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Corrupt:
            self._on_damage()
            raise


def open_packed(
    packed: BinaryIO, size: int | None = None, on_damage: Callable[[], None] = lambda: None
) -> BinaryIO:
    """A seekable reader of the original bytes, which owns `packed`. Give `size` whenever it is known."""
    # With a buffer of one byte, reading a header never touches the pixels that follow it.
    return io.BufferedReader(_Unpacker(packed, size, on_damage), 1)


def recode_head(packed: BinaryIO, size: int, level: int | None) -> bytes:
    """Returns a new table and first block, with that block compressed at `level`, or stored if it is None.

    The stream is left where the unchanged rest begins. The first block is an instance's header, which a link
    compresses far better together with the other headers of its series.
    """
    entries = read_table(packed, size)
    if not entries or entries[0].codec == Codec.IMAGE or entries[0].size > MAX_HEAD_BYTES:
        return encode_table(entries)
    data = unpack_block(Block(entries[0], packed.read(entries[0].packed_size)))
    head = block_of(data, Codec.ZSTD, data if level is None else plain.compress(data, level))
    return encode_table([head.entry, *entries[1:]]) + head.payload
