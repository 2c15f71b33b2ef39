"""Packs an object block by block, and proves each block by unpacking it."""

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


# Never JPEG XL's effort 1: in libjxl 0.11 it writes past its buffer on 16-bit noise.
QUICK = Effort(2, 3)
STEADY = Effort(3, 6)
THOROUGH = Effort(5, 15)

# THOROUGH saves a twentieth over STEADY and takes five times as long, which a large object cannot wait for.
_LARGE_OBJECT_BYTES = 64 << 20
_BLOCKS_IN_FLIGHT = 2 * (os.cpu_count() or 1)
_BLOCKS_SAMPLED = 4


class Packed(NamedTuple):
    digest: str  # of the bytes that were read, for the caller to compare with what it meant to pack
    length: int


def pack(
    source: BinaryIO, target: BinaryIO, effort: Effort = THOROUGH, pool: Executor | None = None
) -> Packed:
    """Packs any bytes into an empty stream. If they are a DICOM data set, its pixels are packed as images."""
    size = source.seek(0, io.SEEK_END)
    if size > _LARGE_OBJECT_BYTES:
        effort = min(effort, STEADY)
    spans = spans_of(source, size)
    digest = hashlib.sha256()
    source.seek(0)

    def job(span: Span) -> Callable[[], Block]:
        data = source.read(span.size)
        digest.update(data)
        return partial(_pack_block, data, span.raster, effort)

    length = container.write(target, len(spans), _in_order(map(job, spans), pool))
    return Packed(digest.hexdigest(), length)


def digest_of(packed: BinaryIO, size: int | None = None, pool: Executor | None = None) -> str:
    """The SHA-256 of the bytes that a container unpacks to."""
    blocks = (Block(entry, packed.read(entry.packed_size)) for entry in container.read_table(packed, size))
    digest = hashlib.sha256()
    for data in _in_order((partial(container.unpack_block, block) for block in blocks), pool):
        digest.update(data)
    return digest.hexdigest()


def sample(source: BinaryIO, effort: Effort) -> int:
    """The packed length of a few blocks from all over an object: a quick lower bound for the whole."""
    spans = spans_of(source, source.seek(0, io.SEEK_END))
    starts = [0, *accumulate(span.size for span in spans)]
    numbers = range(len(spans) - 1, -1, -max(1, len(spans) // _BLOCKS_SAMPLED))
    parts = ((streams.read_at(source, starts[n], spans[n].size), spans[n].raster) for n in numbers)
    return sum(len(_pack_block(data, raster, effort).payload) for data, raster in parts)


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
    trial = len(plain.compress(data, 1))
    # What quick trials cannot shrink is noise or compressed already, and more effort would only take longer.
    hopeless = 0.98 * len(data)
    if raster:
        from edgenode.dicom.packing import image  # a process that only hands blocks out is spared the codec

        with suppress(RuntimeError, ValueError, Corrupt):
            if trial < hopeless or len(image.encode(data, raster, QUICK.image)) < hopeless:
                block = _proved(data, Codec.IMAGE, image.encode(data, raster, effort.image))
                if len(block.payload) < trial:
                    return block
    if trial < hopeless:
        with suppress(Corrupt):
            return _proved(data, Codec.ZSTD, plain.compress(data, effort.plain))
    return container.block_of(data, Codec.STORED, data)


def _proved(data: bytes, codec: Codec, payload: bytes) -> Block:
    block = container.block_of(data, codec, payload)
    if container.unpack_block(block) != data:
        raise Corrupt("A block does not unpack to the bytes that were packed.")
    return block
