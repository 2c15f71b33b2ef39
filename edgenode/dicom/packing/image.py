"""Image blocks: a run of pixel rows, renumbered by the values that occur, as JPEG XL.

Renumbering makes one case of signed pixels, padding values far from the rest, histograms with gaps and
junk in unused bits: every bit pattern is just a value, and the codec sees small, dense numbers.
"""

import struct

import numpy as np
from numpy.typing import NDArray

from edgenode.dicom.packing import jpegxl, plain
from edgenode.dicom.packing.jpegxl import Samples
from edgenode.dicom.packing.raster import SAMPLE_TYPES, SAMPLES_PER_PIXEL, Arrangement, Raster
from edgenode.model.errors import Corrupt

_PREFIX = struct.Struct("<BBHH")
_RARE, _NEAR = 3, 32


def encode(data: bytes, raster: Raster, effort: int) -> bytes:
    patterns, sign = _patterns(raster.sample_type)
    values = np.frombuffer(data, patterns) ^ sign
    listed = _values_to_list(np.bincount(values, minlength=256**patterns.itemsize))
    numbers = (np.cumsum(listed) - 1).astype(values.dtype).take(values)
    table = plain.compress(np.packbits(listed).tobytes(), 9)
    prefix = _PREFIX.pack(
        SAMPLE_TYPES.index(raster.sample_type), raster.arrangement, raster.columns, len(table)
    )
    return prefix + table + jpegxl.encode(_to_picture(numbers, raster), effort)


def decode(payload: bytes, size: int) -> bytes:
    try:
        sample_type, arrangement, columns, table_size = _PREFIX.unpack_from(payload)
        raster = Raster(SAMPLE_TYPES[sample_type], Arrangement(arrangement), columns)
        rows, rest = divmod(size, raster.row_bytes)
    except (struct.error, IndexError, ValueError, ZeroDivisionError):
        raise Corrupt("An image block does not describe its pixels.") from None
    subsampled = raster.arrangement is Arrangement.SUBSAMPLED
    if rest or (subsampled and columns % 2):
        raise Corrupt("An image block does not hold whole rows.")
    patterns, sign = _patterns(raster.sample_type)
    start = _PREFIX.size + table_size
    table = plain.expand(payload[_PREFIX.size : start], 256**patterns.itemsize // 8)
    listed = (np.flatnonzero(np.unpackbits(np.frombuffer(table, np.uint8))) ^ sign).astype(patterns)
    shape = (2 * columns, 1) if subsampled else (columns, SAMPLES_PER_PIXEL[raster.arrangement])
    numbers = _from_picture(jpegxl.decode(payload[start:], rows, *shape), raster)
    if numbers.max() >= len(listed):
        raise Corrupt("An image block uses a value that it does not list.")
    return listed.take(numbers).tobytes()


def _patterns(sample_type: str) -> tuple[np.dtype[np.unsignedinteger], int]:
    """The unsigned type of the same bits, and the bit to flip so that they sort as the values do."""
    patterns = np.dtype(sample_type.replace("i", "u"))
    return patterns, 256**patterns.itemsize // 2 if "i" in sample_type else 0


def _values_to_list(counts: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Marks the values that occur, and short gaps between rare ones, which cost less to list than to skip."""
    used = np.flatnonzero(counts)
    rare = counts[used] <= _RARE
    bridged = rare[:-1] & rare[1:] & (np.diff(used) <= _NEAR)
    edges = np.zeros(len(counts), np.int8)
    edges[used[:-1][bridged]] += 1
    edges[used[1:][bridged]] -= 1
    return (counts > 0) | (np.cumsum(edges) > 0)


def _to_picture(samples: Samples, raster: Raster) -> Samples:
    match raster.arrangement:
        case Arrangement.GREY:
            return samples.reshape(-1, raster.columns)
        case Arrangement.INTERLEAVED:
            return samples.reshape(-1, raster.columns, 3)
        case Arrangement.PLANAR:
            return np.stack(list(samples.reshape(3, -1, raster.columns)), axis=-1)
        case Arrangement.SUBSAMPLED:
            pairs = samples.reshape(-1, raster.columns // 2, 4)
            return np.hstack([pairs[..., :2].reshape(-1, raster.columns), pairs[..., 2], pairs[..., 3]])


def _from_picture(picture: Samples, raster: Raster) -> Samples:
    if raster.arrangement is Arrangement.PLANAR:
        return picture.transpose(2, 0, 1)
    if raster.arrangement is Arrangement.SUBSAMPLED:
        luma, blue, red = np.split(picture, [raster.columns, raster.columns * 3 // 2], axis=1)
        return np.concatenate([luma.reshape(len(picture), -1, 2), blue, red], axis=-1)
    return picture
