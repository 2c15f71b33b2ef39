"""Writes a copy's pixel data: as it was, without comments, or decoded and masked. One frame at a time."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from pydicom.pixels.processing import convert_color_space

from edgenode.deid.attributes.elements import Tree, Value, number_at
from edgenode.deid.attributes.rules import tag_of
from edgenode.deid.pixels.codestreams import clean_frame
from edgenode.deid.withheld import Withheld
from edgenode.dicom import streams, syntaxes, writing
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Pixels
from edgenode.dicom.render import render
from edgenode.dicom.scanner import ITEM, SEQUENCE_END, UNDEFINED
from edgenode.dicom.syntaxes import EXPLICIT_LITTLE, Encoding
from edgenode.model.errors import BadCall

MAX_BOXES = 500
_PHOTOMETRIC, _PLANAR = tag_of("PhotometricInterpretation"), tag_of("PlanarConfiguration")
_HIGH_BIT, _LOSSY = tag_of("HighBit"), tag_of("LossyImageCompression")
_FLOAT_VRS = {tag_of("FloatPixelData"): "OF", tag_of("DoubleFloatPixelData"): "OD"}


class Box(NamedTuple):
    """A rectangle in pixels, from the top left corner of the frame."""

    x: int
    y: int
    width: int
    height: int


class Written(NamedTuple):
    syntax: str
    changes: Tree
    """The attributes that describe the pixel data as it is now."""
    pieces: Iterator[bytes]


def checked_boxes(boxes: Iterable[Sequence[int]], rows: int, columns: int) -> tuple[Box, ...]:
    """Validates a person's boxes, and clips them to the frame.

    One that covers nothing is refused as a mistake.
    """
    result: list[Box] = []
    for box in boxes:
        if len(box) != 4 or not all(type(number) is int for number in box) or len(result) >= MAX_BOXES:
            raise BadCall(
                "A mask is up to {limit} boxes, each of four whole numbers: x, y, width, height.",
                limit=MAX_BOXES,
            )
        x, y, width, height = box
        if not (0 <= x < columns and 0 <= y < rows and width > 0 and height > 0):
            raise BadCall(
                "The box {x},{y},{width},{height} covers nothing of {columns} by {rows} pixels.",
                x=x,
                y=y,
                width=width,
                height=height,
                columns=columns,
                rows=rows,
            )
        result.append(Box(x, y, min(width, columns - x), min(height, rows - y)))
    return tuple(result)


def picture(image: Image, index: int, boxes: Sequence[Box] = ()) -> Pixels:
    """The frame as a person would see it, 8-bit grey or RGB."""
    return _painted(np.asarray(render(image, index)), boxes, 0)


def write(image: Image, source: Tree, boxes: Sequence[Box], native_syntax: str) -> Written:
    """Returns the pixel data of a copy, with `boxes` blacked out in every frame."""
    encoding = syntaxes.IMPLICIT_LITTLE if native_syntax == syntaxes.IMPLICIT else EXPLICIT_LITTLE
    if not boxes and not _has_embedded_overlay(source):
        if not image.compressed:
            return Written(native_syntax, {}, _native(image, encoding))
        if _can_clean(image):
            return Written(image.syntax, {}, _encapsulated(image))
    layout = image.layout
    changes = {_PHOTOMETRIC: Value("CS", "RGB" if _becomes_rgb(image) else image.photometric)}
    if not layout.floating:
        changes[_HIGH_BIT] = Value("US", data=(layout.bits_stored - 1).to_bytes(2, "little"))
    if layout.samples > 1:
        changes[_PLANAR] = Value("US", data=bytes(2))
    if image.syntax in (syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED):
        changes[_LOSSY] = Value("CS", "01")
    length = -(-layout.frames * layout.frame_bits // 8)
    if length >= UNDEFINED - 1 or (layout.frame_bits % 8 and layout.frames > 1):
        raise Withheld("Once decoded, the frames would not fit a DICOM object")
    return Written(native_syntax, changes, _element(image, length, _masked(image, boxes), encoding))


def _has_embedded_overlay(source: Tree) -> bool:
    """Whether an overlay is drawn in the pixels' unused high bits, as old devices do."""
    return any(tag & 0xFF01FFFF == 0x60000100 and number_at(source, tag) > 1 for tag in source)


def _element(image: Image, length: int, body: Iterable[bytes], encoding: Encoding) -> Iterator[bytes]:
    tag = image.element.tag
    vr = _FLOAT_VRS.get(tag) or ("OW" if image.layout.bits_allocated > 8 else "OB")
    return chain([writing.head(tag, vr, length + length % 2, encoding)], body, [bytes(length % 2)])


def _native(image: Image, encoding: Encoding) -> Iterator[bytes]:
    """Yields the uncompressed frames, without any bytes that follow the last one."""
    layout, start = image.layout, image.element.offset
    if layout.frame_bits % 8:
        length = -(-layout.frames * layout.frame_bits // 8)
        image.stored(layout.frames - 1)  # raises if they are not all there
        return _element(image, length, streams.chunks(image.scanner.stream, start, start + length), encoding)
    is_halved = layout.photometric.endswith("422")
    length = layout.frames * (sum(map(len, image.stored(0))) if is_halved else layout.frame_bits // 8)
    return _element(image, length, chain.from_iterable(map(image.stored, range(layout.frames))), encoding)


def _can_clean(image: Image) -> bool:
    try:
        for index in range(image.layout.frames):
            clean_frame(b"".join(image.stored(index)))
    except ValueError:
        return False
    return True


def _encapsulated(image: Image) -> Iterator[bytes]:
    yield writing.head(image.element.tag, "OB", UNDEFINED, EXPLICIT_LITTLE)
    yield writing.head(ITEM, "", 0, EXPLICIT_LITTLE)
    for index in range(image.layout.frames):
        frame = clean_frame(b"".join(image.stored(index)))
        frame += bytes(len(frame) % 2)
        yield writing.head(ITEM, "", len(frame), EXPLICIT_LITTLE) + frame
    yield writing.head(SEQUENCE_END, "", 0, EXPLICIT_LITTLE)


def _masked(image: Image, boxes: Sequence[Box]) -> Iterator[bytes]:
    black = _black(image)
    for index in range(image.layout.frames):
        frame = image.pixels(index)
        if _becomes_rgb(image):
            frame = convert_color_space(frame.copy(), "YBR_FULL", "RGB")
        frame = _painted(frame, boxes, black).astype(image.layout.dtype, copy=False)
        yield (np.packbits(frame, bitorder="little") if image.layout.bits_allocated == 1 else frame).tobytes()


def _becomes_rgb(image: Image) -> bool:
    """Whether decoded frames are converted to RGB, since uncompressed ultrasound may not be YBR_FULL."""
    return image.photometric == "YBR_FULL" and image.layout.dtype == np.uint8


def _painted(frame: Pixels, boxes: Sequence[Box], value: Pixels | int) -> Pixels:
    frame = frame.copy()
    for x, y, width, height in boxes:
        frame[y : y + height, x : x + width] = value
    return frame


def _black(image: Image) -> Pixels:
    """The stored value that shows darkest."""
    frame, photometric = image.pixels(0), image.photometric
    if photometric == "PALETTE COLOR":
        return np.asarray(frame.flat[picture(image, 0).sum(axis=-1).argmin()])
    if photometric.startswith("YBR") and not _becomes_rgb(image):
        return np.array([0, *[1 << image.layout.bits_stored - 1] * 2])
    if photometric == "MONOCHROME1":
        return np.asarray(frame.max())
    return np.asarray(min(frame.min(), 0))
