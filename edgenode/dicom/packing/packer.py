"""Packs an object block by block, and verifies each block by unpacking it."""

import hashlib
import io
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import BinaryIO, NamedTuple, TypeVar

from edgenode.dicom import streams
from edgenode.dicom.packing import container, plain
from edgenode.dicom.packing.container import Block, Codec
from edgenode.dicom.packing.layout import Span, spans_of
from edgenode.dicom.packing.raster import Raster
from edgenode.model.errors import Corrupt

T = TypeVar("T")


class Effort(NamedTuple):
    """JPEG XL's effort and Zstandard's level."""

    image: int
    plain: int


# Never go down to JPEG XL's effort 1: in libjxl 0.11 it writes past its buffer on 16-bit noise.
FAST = Effort(3, 6)
THOROUGH = Effort(5, 15)

# THOROUGH saves a twentieth over FAST and takes five times as long, which a large object cannot wait for.
_LARGE_OBJECT_BYTES = 64 << 20
_BLOCKS_IN_FLIGHT = 2 * (os.cpu_count() or 1)
_BLOCKS_SAMPLED = 4
# Even the noisiest X-ray gives a quick trial several percent.
_NO_GAIN = 0.995


class Packed(NamedTuple):
    """The result of packing an object."""

    digest: str  # of the bytes that were read, for the caller to compare with what it meant to pack
    length: int


def pack(
    source: BinaryIO, target: BinaryIO, effort: Effort = THOROUGH, pool: Executor | None = None
) -> Packed:
    """Packs any bytes into an empty stream. If they are a DICOM data set, its pixels are packed as images."""
    size = source.seek(0, io.SEEK_END)
    if size > _LARGE_OBJECT_BYTES:
        effort = min(effort, FAST)
    spans = spans_of(source, size)
    digest = hashlib.sha256()
    source.seek(0)

    def job(span: Span) -> Callable[[], Block]:
        data = source.read(span.size)
        digest.update(data)
        return partial(_pack_block, data, span.raster, effort)

    length = container.write(target, len(spans), _in_order(map(job, spans), pool))
    return Packed(digest.hexdigest(), length)


def digest_of(
    packed: BinaryIO,
    size: int | None = None,
    pool: Executor | None = None,
    copy: Callable[[bytes], object] = len,
) -> str:
    """The SHA-256 of the bytes that a container unpacks to, which `copy` is given too."""
    blocks = (Block(entry, packed.read(entry.packed_size)) for entry in container.read_table(packed, size))
    digest = hashlib.sha256()
    for data in _in_order((partial(container.unpack_block, block) for block in blocks), pool):
        digest.update(data)
        copy(data)
    return digest.hexdigest()


def sample(source: BinaryIO, effort: Effort | None) -> int:
    """The packed length of a few blocks from all over an object. With no effort, uses fast Zstandard."""
    if effort is None:
        return sum(_trial(data) for data, _ in _some_blocks(source))
    return sum(len(_pack_block(data, raster, effort).payload) for data, raster in _some_blocks(source))


def is_incompressible(source: BinaryIO) -> bool:
    """A quick guess that an object is noise, or compressed already."""
    lengths = [(_trial(data), len(data)) for data, _ in _some_blocks(source)]
    return sum(short for short, _ in lengths) >= _NO_GAIN * sum(whole for _, whole in lengths)


def _some_blocks(source: BinaryIO) -> Iterator[tuple[bytes, Raster | None]]:
    spans = spans_of(source, source.seek(0, io.SEEK_END))
    starts = [0, *accumulate(span.size for span in spans)]
    for number in range(len(spans) - 1, -1, -max(1, len(spans) // _BLOCKS_SAMPLED)):
        yield streams.read_at(source, starts[number], spans[number].size), spans[number].raster


def _trial(data: bytes) -> int:
    return len(plain.compress(data, 1))


def _in_order(jobs: Iterable[Callable[[], T]], pool: Executor | None) -> Iterator[T]:
    if pool is None:
        yield from (job() for job in jobs)
        return
    running: deque[Future[T]] = deque()
    for job in jobs:
        running.append(pool.submit(job))
        if len(running) == _BLOCKS_IN_FLIGHT:
            yield running.popleft().result()
    yield from (future.result() for future in running)


def _pack_block(data: bytes, raster: Raster | None, effort: Effort) -> Block:
    trial = _trial(data)
    if trial < _NO_GAIN * len(data):
        if raster:
            from edgenode.dicom.packing import image  # a process that only hands blocks out is spared it

            with suppress(RuntimeError, ValueError, Corrupt):
                block = _verified(data, Codec.IMAGE, image.encode(data, raster, effort.image))
                if len(block.payload) < trial:
                    return block
        with suppress(Corrupt):
            return _verified(data, Codec.ZSTD, plain.compress(data, effort.plain))
    return container.block_of(data, Codec.STORED, data)


def _verified(data: bytes, codec: Codec, payload: bytes) -> Block:
    block = container.block_of(data, codec, payload)
    if container.unpack_block(block) != data:
        raise Corrupt("A block does not unpack to the bytes that were packed.")
    return block
