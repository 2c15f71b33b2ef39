"""Reads the frames of an instance one at a time, so that memory does not grow with their number."""

import struct
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edgenode.dicom import codecs, streams, syntaxes, values
from edgenode.dicom.layout import Pixels, Undecodable, layout_of
from edgenode.dicom.scanner import PIXEL_TAGS, UNDEFINED, Element, Item, Scanner
from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound
from edgenode.model.message import message

MAX_DECODED_FRAME_BYTES = 128 << 20
MAX_FRAGMENTS = 1_000_000
_MARKER_BYTES = 1 << 18
_END_OF_IMAGE = b"\xff\xd9"
_TOO_LARGE = message(
    "A frame of over {limit} MiB is not decoded. Retrieve it as stored.", limit=MAX_DECODED_FRAME_BYTES >> 20
)
# GE's private syntax is implicit little endian, except for its pixels.
_GE_BIG_ENDIAN_PIXELS = "1.2.840.113619.5.2"


class Image:
    """The pixel data of one instance. Frames count from 0.

    For pixel data inside a sequence, pass its `element`, and its item as `header`.
    """

    def __init__(self, scanner: Scanner, syntax: str, header: Json, element: Element | None = None) -> None:
        element = element or scanner.find(*PIXEL_TAGS)
        if element is None or not element.length:
            raise Undecodable("This instance is not an image: it has no pixel data.")
        self.scanner, self.syntax, self.header, self.element = scanner, syntax, header, element
        self.layout = layout_of(header)
        self.compressed = element.length == UNDEFINED

    @property
    def photometric(self) -> str:
        """The colour space of what `pixels` returns."""
        if self.layout.samples != 3:
            return self.layout.photometric
        stated = self._colours.photometric if self.compressed else self.layout.photometric
        return stated.replace("FULL_422", "FULL")

    def as_encoded(self) -> "Image":
        """This image, put right if its header calls a grey stream colour, or the reverse."""
        if not self.compressed or self._colours.samples == self.layout.samples:
            return self
        # With no markers to say otherwise, a lossy JPEG holds YCbCr.
        name = (
            "YBR_FULL"
            if self._colours.samples == 3 and self.syntax in syntaxes.LOSSY_JPEG
            else self._colours.photometric
        )
        described = {
            "00280002": {"vr": "US", "Value": [self._colours.samples]},
            "00280004": {"vr": "CS", "Value": [name]},
            "00280006": {"vr": "US", "Value": [0]},
        }
        return Image(self.scanner, self.syntax, self.header | described, self.element)

    def unused_bit(self, index: int, bit: int) -> NDArray[np.bool_] | None:
        """A bit plane that is no part of the stored values, where old devices put an overlay."""
        layout = self.layout
        is_used = layout.high_bit - layout.bits_stored < bit <= layout.high_bit
        if is_used or not 0 <= bit < layout.bits_allocated or layout.samples > 1 or layout.floating:
            return None
        return np.asarray(self._raw(index) >> bit & 1, bool)

    def pixels(self, index: int) -> Pixels:
        """The frame's stored values, with unused bits cleared and the sign extended. May be read-only."""
        layout, pixels = self.layout, self._raw(index)
        high_bit = layout.bits_stored - 1 if self.compressed else layout.high_bit
        if layout.floating or layout.bits_stored == layout.bits_allocated:
            return pixels
        if self.compressed and not layout.signed:
            # Lossy codecs overshoot, and masking would turn the brightest pixels black.
            return np.minimum(pixels, (1 << layout.bits_stored) - 1)
        spare = layout.bits_allocated - 1 - high_bit
        return (pixels << spare) >> (layout.bits_allocated - layout.bits_stored)

    def stored(self, index: int) -> Iterator[bytes]:
        """The frame in pieces: compressed as it is, or else in little endian."""
        self.check_frame(index)
        if not self.compressed:
            return self._native(index)
        if index >= len(self._frames):
            raise Undecodable("The pixel data holds fewer frames than the image's header states.")
        stream, fragments = self.scanner.stream, self._frames[index]
        return (chunk for item in fragments for chunk in streams.chunks(stream, item.offset, item.end))

    def uncompressed(self, index: int) -> Iterator[bytes]:
        """The frame in little endian, its samples arranged as the header states."""
        if not self.compressed:
            return self.stored(index)
        pixels = self.pixels(index)
        if self.layout.bits_allocated == 1:
            return iter([np.packbits(pixels, bitorder="little").tobytes()])
        return iter([(np.moveaxis(pixels, -1, 0) if self.layout.planar else pixels).tobytes()])

    def all_uncompressed(self) -> Iterator[bytes]:
        """Every frame, as the value of native pixel data."""
        if self.layout.bits_allocated > 1:
            for index in range(self.layout.frames):
                yield from self.uncompressed(index)
            return
        bits = np.empty(0, np.uint8)
        for index in range(self.layout.frames):
            bits = np.concatenate([bits, self.pixels(index).ravel()])
            whole = len(bits) - len(bits) % 8
            yield np.packbits(bits[:whole], bitorder="little").tobytes()
            bits = bits[whole:]
        yield np.packbits(bits, bitorder="little").tobytes()

    def check_frame(self, index: int) -> None:
        """Raises `NotFound` unless the instance has this frame."""
        if not 0 <= index < self.layout.frames:
            raise NotFound(
                "There is no frame {index}: the instance has {frames}.",
                index=index + 1,
                frames=self.layout.frames,
            )

    @property
    def word_bytes(self) -> int:
        """The size of the words whose bytes must be swapped to make native pixel data little endian."""
        if self.scanner.encoding.little and self.syntax != _GE_BIG_ENDIAN_PIXELS:
            return 1
        return max(self.layout.bits_allocated // 8, 2 if self.element.vr == "OW" else 1)

    def _raw(self, index: int) -> Pixels:
        layout = self.layout
        if layout.rows * layout.columns * layout.samples * layout.dtype.itemsize > MAX_DECODED_FRAME_BYTES:
            raise Undecodable(_TOO_LARGE)
        data = b"".join(_limited(self.stored(index)))
        if self.compressed:
            return codecs.decode(data, self.syntax, layout)
        return _upsampled(data, layout.shape) if self._subsampled else codecs.unpack(data, layout)

    @cached_property
    def _colours(self) -> codecs.Colours:
        start = b""
        for piece in self.stored(0):
            if len(start := start + piece[:_MARKER_BYTES]) >= _MARKER_BYTES:
                break
        return codecs.colours_of(start, self.syntax, self.layout)

    @property
    def _subsampled(self) -> bool:
        layout = self.layout
        halved = layout.photometric.endswith("422") and layout.samples == 3 and layout.bits_allocated == 8
        return (
            halved and not layout.columns % 2 and self.element.length < layout.frames * layout.frame_bits // 8
        )

    def _native(self, index: int) -> Iterator[bytes]:
        bits = self.layout.frame_bits * (2 if self._subsampled else 3) // 3
        start, end = index * bits // 8, -(-(index + 1) * bits // 8)
        if end > self.element.length:
            raise Undecodable("The pixel data is shorter than the image's dimensions need.")
        if not bits % 8:
            return self._little_endian(start, end)
        # One-bit frames follow each other without padding.
        packed = np.frombuffer(b"".join(self._little_endian(start, end)), np.uint8)
        own = np.unpackbits(packed, bitorder="little")[index * bits % 8 :][:bits]
        return iter([np.packbits(own, bitorder="little").tobytes()])

    def _little_endian(self, start: int, end: int) -> Iterator[bytes]:
        stream, base, width = self.scanner.stream, self.element.offset, self.word_bytes
        if width == 1:
            yield from streams.chunks(stream, base + start, base + end)
            return
        position = start - start % width
        for chunk in streams.chunks(
            stream, base + position, min(base + end + -end % width, self.element.end)
        ):
            yield values.swapped(chunk, width)[max(start - position, 0) : end - position]
            position += len(chunk)

    @cached_property
    def _frames(self) -> list[list[Item]]:
        """The fragments of each frame. A frame's own first bytes count for more than the offset table."""
        start = codecs.CODECS[self.syntax].start if self.syntax in codecs.CODECS else ()
        fragments: list[Item] = []
        marked = []
        for item in self.scanner.items(self.element):
            if len(fragments) > MAX_FRAGMENTS:
                raise Undecodable("The pixel data has over {limit} fragments.", limit=MAX_FRAGMENTS)
            if self.scanner.read(item.offset, min(8, item.end - item.offset)).startswith(start):
                marked.append(len(fragments))
            fragments.append(item)
        # Some writers leave out the table's item altogether.
        table = fragments.pop(0) if fragments and marked[:1] != [0] else None
        marked, frames = [number - bool(table) for number in marked], self.layout.frames
        if frames == 1 or not fragments:
            return [fragments] if fragments else []
        if len(marked) >= frames:
            firsts = marked
        elif len(fragments) == frames and not marked:
            firsts = list(range(frames))
        else:
            firsts = self._listed_firsts(table, fragments, marked) or (
                marked if start else list(range(len(fragments)))
            )
        groups = [fragments[first:last] for first, last in pairwise([*firsts, len(fragments)])]
        # A frame whose start is damaged would pass for the end of the one before, and shift all later ones.
        if (
            firsts[:1] != [0]
            or (len(groups) < frames and any(map(self._hides_a_frame, groups)))
            or (len(groups) > frames and not start)
        ):
            raise Undecodable("The frames of the pixel data cannot be told apart. Send the instance again.")
        return groups

    def _listed_firsts(self, table: Item | None, fragments: list[Item], marked: list[int]) -> list[int]:
        """The first fragment of each frame by the offset table, or [] unless that is sound."""
        frames = self.layout.frames
        if not table or table.end - table.offset != 4 * frames:
            return []
        numbers = {item.offset - fragments[0].offset: number for number, item in enumerate(fragments)}
        offsets = struct.unpack(f"<{frames}L", self.scanner.read(table.offset, 4 * frames))
        firsts = [numbers.get(offset, -1) for offset in offsets]
        is_sound = firsts[0] == 0 and all(a < b for a, b in pairwise(firsts)) and set(marked) <= set(firsts)
        return firsts if is_sound else []

    def _hides_a_frame(self, group: list[Item]) -> bool:
        return any(_END_OF_IMAGE in self.scanner.read(item.end - 3, 3) for item in group[:-1])


def _limited(pieces: Iterator[bytes]) -> Iterator[bytes]:
    size = 0
    for piece in pieces:
        size += len(piece)
        if size > MAX_DECODED_FRAME_BYTES:
            raise Undecodable(_TOO_LARGE)
        yield piece


def _upsampled(data: bytes, shape: tuple[int, ...]) -> Pixels:
    """Expands YBR_FULL_422, which stores each pair of pixels as Y, Y, Cb, Cr, to three samples a pixel."""
    return np.frombuffer(data, np.uint8).reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]].reshape(shape)
