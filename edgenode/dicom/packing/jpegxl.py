"""Encodes and decodes lossless JPEG XL, limited to one frame of a known size.

A few bytes of JPEG XL can describe gigabytes, and the decoder allocates what they say. So the image header
and the frame header (ISO/IEC 18181-1) are checked here first.
"""

import struct

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from edgenode.model.errors import Corrupt

Samples = NDArray[np.unsignedinteger]

_SIGNATURE = b"\xff\x0a"
# A variable-length field is a two-bit choice among four (offset, bits) pairs.
_Choices = tuple[tuple[int, int], ...]
_DIMENSION = ((1, 9), (1, 13), (1, 18), (1, 30))
_DEPTH = ((8, 0), (10, 0), (12, 0), (1, 6))
_ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))
_ASPECTS = {1: (1, 1), 2: (12, 10), 3: (4, 3), 4: (3, 2), 5: (16, 9), 6: (5, 4), 7: (2, 1)}
_RGB, _GREY, _D65, _SRGB = 0, 1, 1, 1
# Above this, the encoder moves repeated shapes, such as burnt-in letters, to a second frame.
_EFFORT_WITHOUT_PATCHES = 4


def encode(image: Samples, effort: int) -> bytes:
    """A bare codestream for a (rows, columns) or (rows, columns, 3) image of 8 or 16 bits."""
    # The true depth speeds the encoder up. It stays above 8 for 16-bit samples, to decode to that type.
    depth = max(int(image.max()).bit_length(), 9) if image.itemsize == 2 else 8
    data = imagecodecs.jpegxl_encode(
        image, lossless=True, effort=effort, bitspersample=depth, planar=False, numthreads=1
    )
    codestream = _codestream(bytes(data))
    if effort > _EFFORT_WITHOUT_PATCHES and not _is_one_frame(codestream):
        return encode(image, _EFFORT_WITHOUT_PATCHES)
    return codestream


def decode(data: bytes, rows: int, columns: int, channels: int) -> Samples:
    if _declared_shape(_Bits(data)) != (rows, columns, channels):
        raise Corrupt("A packed image is not of the size that its block declares.")
    try:
        image: Samples = imagecodecs.jpegxl_decode(data, numthreads=1)
    except (RuntimeError, ValueError) as error:
        raise Corrupt("A packed image cannot be decoded: {error}.", error=error) from None
    if image.size != rows * columns * channels:
        raise Corrupt("A packed image is cut short.")
    return image.reshape(rows, columns, channels)


def _is_one_frame(codestream: bytes) -> bool:
    try:
        _declared_shape(_Bits(codestream))
    except Corrupt:
        return False
    return True


def _codestream(data: bytes) -> bytes:
    """Strips the container boxes that the encoder puts around deep images. The decoder does not need them."""
    if data.startswith(_SIGNATURE):
        return data
    parts, at = [], 0
    while at < len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        end = at + size if size else len(data)
        if kind in (b"jxlc", b"jxlp"):
            parts.append(data[at + (8 if kind == b"jxlc" else 12) : end])
        at = end
    return b"".join(parts)


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._value = int.from_bytes(data[:64], "little")
        self._at = 0

    def take(self, count: int) -> int:
        self._at += count
        return (self._value >> (self._at - count)) & ((1 << count) - 1)

    def choice(self, choices: _Choices) -> int:
        offset, count = choices[self.take(2)]
        return offset + self.take(count)

    def expect(self, count: int, value: int) -> None:
        _require(self.take(count) == value)

    def align(self) -> None:
        self.take(-self._at % 8)


def _require(condition: bool) -> None:
    if not condition:
        raise Corrupt("A packed image is not a single lossless JPEG XL frame.")


def _declared_shape(bits: _Bits) -> tuple[int, int, int]:
    bits.expect(16, int.from_bytes(_SIGNATURE, "little"))
    rows, columns = _size(bits)
    channels = _channels(bits)
    bits.align()
    bits.expect(4, 0b1000)  # a regular frame, in modular mode
    bits.expect(5, 0)  # no patches, splines or noise; no YCbCr; no upsampling
    bits.take(2)  # the size of a group
    bits.expect(5, 0)  # one pass, no crop, no blending
    bits.expect(1, 1)  # the last frame
    return rows, columns, channels


def _size(bits: _Bits) -> tuple[int, int]:
    in_eighths = bits.take(1)

    def dimension() -> int:
        return 8 * (bits.take(5) + 1) if in_eighths else bits.choice(_DIMENSION)

    rows = dimension()
    aspect = _ASPECTS.get(bits.take(3))
    return rows, rows * aspect[0] // aspect[1] if aspect else dimension()


def _channels(bits: _Bits) -> int:
    bits.expect(3, 0)  # not the defaults; no animation, preview or orientation; whole numbers
    _require(bits.choice(_DEPTH) <= 16)
    bits.take(1)  # whether 16-bit buffers suffice
    bits.expect(3, 0)  # no extra channels, no XYB
    space = _RGB
    if not bits.take(1):
        bits.expect(1, 0)  # no ICC profile
        space = bits.choice(_ENUM)
        _require(space in (_RGB, _GREY) and bits.choice(_ENUM) == _D65)
        _require(space == _GREY or bits.choice(_ENUM) == _SRGB)
        bits.expect(1, 0)  # a named transfer function
        bits.choice(_ENUM)
        bits.choice(_ENUM)  # the rendering intent
    bits.expect(3, 0b100)  # no extensions, no custom transforms
    return 1 if space == _GREY else 3
