"""Decodes one compressed frame, with imagecodecs."""

import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import imagecodecs
import numpy as np

from edgenode.dicom import syntaxes
from edgenode.dicom.layout import Layout, Pixels, Undecodable

_START_OF_FRAME = frozenset({*range(0xC0, 0xD0), 0xF7}) - {0xC4, 0xC8, 0xCC}
_JFIF, _ADOBE, _START_OF_SCAN = 0xE0, 0xEE, 0xDA
_DAMAGE = (RuntimeError, ValueError, IndexError, OverflowError, struct.error, zlib.error)
_J2K_SIZE, _J2K_STYLE, _J2K_TILE = b"\xff\x4f\xff\x51", 0xFF52, 0xFF90
# A JP2 box that gives the colour space by its number, which for sYCC is 18.
_JP2_YCC = b"colr\1\0\0\0\0\0\x12"


class Colours(NamedTuple):
    """What decoding a frame gives: its samples for each pixel, and their Photometric Interpretation."""

    samples: int
    photometric: str


def _as_stated(start: bytes, layout: Layout) -> Colours:
    return Colours(layout.samples, layout.photometric)


class Codec(NamedTuple):
    """The decoder of a family of transfer syntaxes."""

    decode: Callable[[bytes, Layout], Pixels]
    media_type: str
    colours: Callable[[bytes, Layout], Colours] = _as_stated
    """Reads the start of a frame, which is right about its colours more often than the data set is."""
    start: tuple[bytes, ...] = ()
    """The bytes with which a frame can begin."""


def colours_of(start: bytes, syntax: str, layout: Layout) -> Colours:
    """What `decode` will give for a frame that starts with these bytes."""
    found = _as_stated(start, layout)
    with suppress(*_DAMAGE):  # decoding will say what is wrong
        found = CODECS[syntax].colours(start, layout) if syntax in CODECS else found
    if found.samples == 1:
        return Colours(1, layout.photometric if layout.samples == 1 else "MONOCHROME2")
    if found.samples == 3:
        is_colour = found.photometric.startswith("YBR") and found.photometric not in ("YBR_ICT", "YBR_RCT")
        return Colours(3, found.photometric if is_colour else "RGB")
    return _as_stated(start, layout)


def decode(data: bytes, syntax: str, layout: Layout) -> Pixels:
    """Decodes a frame to the layout's number type. Bits beyond Bits Stored are not cleared."""
    try:
        pixels = codec_for(syntax).decode(data, layout)
        if pixels.dtype.itemsize > layout.dtype.itemsize:
            raise Undecodable("The compressed frame has more bits than the image's header allocates.")
        return pixels.reshape(layout.shape).astype(layout.dtype, copy=False)
    except _DAMAGE as error:
        raise Undecodable("The compressed frame cannot be decoded ({error}).", error=error) from None


def codec_for(syntax: str) -> Codec:
    if syntax not in CODECS:
        raise Undecodable(
            "There is no decoder for transfer syntax {syntax}. Retrieve it as it is stored.", syntax=syntax
        )
    return CODECS[syntax]


def _check_size(rows: int, columns: int, samples: int, layout: Layout) -> None:
    """Refuses a frame whose size differs from the header's, before a decoder allocates memory for it."""
    if (rows, columns, samples) != (layout.rows, layout.columns, layout.samples):
        raise Undecodable("The compressed frame has other dimensions than the image's header states.")


def _segments(data: bytes) -> dict[int, bytes]:
    """The content of each JPEG marker segment, up to the first scan. The frame header is at 0."""
    found = {0: b""}
    position = 2
    while _START_OF_SCAN not in found:
        position = data.index(b"\xff", position)
        marker = data[position + 1]
        if marker == 0xFF:
            position += 1
            continue
        end = position + 2 + int.from_bytes(data[position + 2 : position + 4])
        key = 0 if marker in _START_OF_FRAME else marker
        found[key] = found.get(key) or data[position + 4 : end]
        position = end
    return found


def _checked_segments(data: bytes, layout: Layout) -> dict[int, bytes]:
    found = _segments(data)
    rows, columns, samples = struct.unpack_from(">xHHB", found[0])
    _check_size(rows, columns, samples, layout)
    return found


def _marked_as_rgb(found: dict[int, bytes]) -> bool | None:
    """Whether a JPEG's markers say that it holds RGB, or else YCbCr. None if they do not say."""
    frame, adobe = found[0], found.get(_ADOBE, b"")
    if frame[6::3].upper() == b"RGB":
        return True
    if adobe.startswith(b"Adobe") and len(adobe) >= 12:
        return adobe[11] == 0
    return False if len(set(frame[7::3])) > 1 else None  # only chrominance is ever subsampled


def _lossy_jpeg_colours(start: bytes, layout: Layout) -> Colours:
    return Colours(_segments(start)[0][5], "RGB")


def _lossless_jpeg_colours(start: bytes, layout: Layout) -> Colours:
    found = _segments(start)
    # Encoders mark a lossless stream as RGB only to say that they left its samples alone, whatever those are.
    return Colours(found[0][5], "YBR_FULL" if _marked_as_rgb(found) is False else layout.photometric)


def _jpeg_2000_colours(start: bytes, layout: Layout) -> Colours:
    size = start.index(_J2K_SIZE)
    position, (samples,) = size + 2, struct.unpack_from(">H", start, size + 40)
    while (marker := struct.unpack_from(">HH", start, position))[0] not in (_J2K_STYLE, _J2K_TILE):
        position += 2 + marker[1]
    if marker[0] == _J2K_STYLE and start[position + 8]:  # the decoder undoes the colour transform
        return Colours(samples, "RGB")
    return Colours(samples, "YBR_FULL" if _JP2_YCC in start[:size] else layout.photometric)


def _lossy_jpeg(data: bytes, layout: Layout) -> Pixels:
    found = _checked_segments(data, layout)
    if layout.samples != 3:
        return np.asarray(imagecodecs.jpeg8_decode(data))
    if (is_rgb := _marked_as_rgb(found)) is None:
        is_rgb = layout.photometric == "RGB" and _JFIF not in found
    stored = "RGB" if is_rgb else "YCbCr"
    return np.asarray(imagecodecs.jpeg8_decode(data, colorspace=stored, outcolorspace="RGB"))


def _lossless_jpeg(data: bytes, layout: Layout) -> Pixels:
    _checked_segments(data, layout)
    # Naming one colour space for both sides keeps the samples as they are.
    space = "RGB" if layout.samples == 3 else None
    return imagecodecs.jpeg_decode(data, colorspace=space, outcolorspace=space)


def _jpeg_ls(data: bytes, layout: Layout) -> Pixels:
    _checked_segments(data, layout)
    pixels = imagecodecs.jpegls_decode(data)
    return pixels if pixels.shape == layout.shape else np.moveaxis(pixels, 0, -1)


def _jpeg_2000(data: bytes, layout: Layout) -> Pixels:
    size = data.index(_J2K_SIZE)
    right, bottom, left, top, samples = struct.unpack_from(">4L16xH", data, size + 8)
    _check_size(bottom - top, right - left, samples, layout)
    return imagecodecs.jpeg2k_decode(data[size:], planar=False)


def _jpeg_xl(data: bytes, layout: Layout) -> Pixels:
    return imagecodecs.jpegxl_decode(data, out=np.empty(layout.shape, f"u{layout.dtype.itemsize}"))


def _rle(data: bytes, layout: Layout) -> Pixels:
    count, *offsets = struct.unpack_from("<16L", data)
    width, area = layout.dtype.itemsize, layout.rows * layout.columns
    if count != layout.samples * width or layout.bits_allocated == 1:
        raise Undecodable("The RLE frame has other segments than the image's header needs.")
    result = np.empty((area, layout.samples, width), np.uint8)
    for index, (start, end) in enumerate(zip(offsets, [*offsets[1:count], len(data)], strict=False)):
        # Room for the padding that some encoders add to each row.
        plane = imagecodecs.packbits_decode(data[start:end], out=area + layout.rows + 256)
        result[:, index // width, width - 1 - index % width] = np.frombuffer(plane, np.uint8, area)
    return result.view(layout.dtype)


def _deflated(data: bytes, layout: Layout) -> Pixels:
    return unpack(zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, layout.frame_bits // 8 + 1), layout)


def unpack(data: bytes, layout: Layout) -> Pixels:
    """An uncompressed little endian frame as an array."""
    count = layout.rows * layout.columns * layout.samples
    if layout.bits_allocated == 1:
        flat = np.unpackbits(np.frombuffer(data, np.uint8), count=count, bitorder="little")
    else:
        flat = np.frombuffer(data, layout.dtype, count)
    if layout.planar:
        return np.moveaxis(flat.reshape(layout.samples, layout.rows, layout.columns), 0, -1)
    return flat.reshape(layout.shape)


def _family(codec: Codec, *endings: int) -> dict[str, Codec]:
    return {f"1.2.840.10008.1.2.4.{ending}": codec for ending in endings}


_JPEG_START, _J2K_START = (b"\xff\xd8\xff",), (b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  ")
CODECS = {
    **_family(Codec(_lossy_jpeg, "image/jpeg", _lossy_jpeg_colours, _JPEG_START), 50, 51, 53, 55),
    **_family(Codec(_lossless_jpeg, "image/jpeg", _lossless_jpeg_colours, _JPEG_START), 57, 70),
    **_family(Codec(_jpeg_ls, "image/jls", _lossless_jpeg_colours, _JPEG_START), 80, 81),
    **_family(Codec(_jpeg_2000, "image/jp2", _jpeg_2000_colours, _J2K_START), 90, 91),
    **_family(Codec(_jpeg_2000, "image/jphc", _jpeg_2000_colours, _J2K_START), 201, 202, 203),
    **_family(
        Codec(_jpeg_xl, "image/jxl", lambda start, layout: Colours(layout.samples, "RGB")), 110, 111, 112
    ),
    syntaxes.RLE: Codec(_rle, "image/dicom-rle"),
    "1.2.840.10008.1.2.1.98": Codec(unpack, "application/octet-stream"),
    "1.2.840.10008.1.2.8.1": Codec(_deflated, "application/x-deflate"),
}
