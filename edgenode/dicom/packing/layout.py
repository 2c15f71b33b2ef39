"""Cuts an object into blocks: its header, runs of pixel rows, and the rest.

A wrong guess here only makes the result larger, since every block is verified after packing.
"""

from contextlib import suppress
from itertools import pairwise
from typing import BinaryIO, NamedTuple

from edgenode.dicom import scanner, streams, syntaxes
from edgenode.dicom.packing.container import MAX_BLOCK_BYTES
from edgenode.dicom.packing.raster import Arrangement, Raster
from edgenode.model.errors import BadDicom

_PLAIN_BLOCK_BYTES = 1 << 20
# The encoder needs some 80 bytes a sample, so larger frames are cut into strips.
_MOST_PIXEL_BYTES = 1 << 20
# The encoder learns from what it is given, so smaller frames share a block.
_FEWEST_PIXEL_BYTES = 256 << 10
_SMALLEST_IMAGE_BYTES = 256

_SAMPLES, _PHOTOMETRIC, _PLANAR = 0x00280002, 0x00280004, 0x00280006
_ROWS, _COLUMNS, _BITS, _SIGNED = 0x00280010, 0x00280011, 0x00280100, 0x00280103


class Span(NamedTuple):
    """The size of one future block, with its raster if it holds pixel rows."""

    size: int
    raster: Raster | None = None


def spans_of(source: BinaryIO, size: int) -> list[Span]:
    """Consecutive spans that cover all `size` bytes."""
    spans: list[Span] = []
    if scanner.looks_like_data_set(streams.read_up_to(source, 0, 8)):
        with suppress(BadDicom):
            spans = _up_to_last_pixel(scanner.Scanner(source, syntaxes.EXPLICIT))
    return spans + _plain(size - sum(span.size for span in spans))


def _plain(size: int) -> list[Span]:
    return [Span(end - start) for start, end in pairwise([*range(0, size, _PLAIN_BLOCK_BYTES), size])]


def _up_to_last_pixel(scan: scanner.Scanner) -> list[Span]:
    facts: dict[int, bytes] = {}
    for element in scan.top():
        if element.tag >> 16 == _ROWS >> 16 and element.length <= 16:
            facts[element.tag] = scan.read(element.offset, element.length)
        elif element.tag in scanner.PIXEL_TAGS:
            native = element.length != scanner.UNDEFINED
            return _plain(element.offset) + (_pixels(facts, element.length, scan) if native else [])
    return []


def _pixels(facts: dict[int, bytes], length: int, scan: scanner.Scanner) -> list[Span]:
    def number(tag: int) -> int:
        return int.from_bytes(facts.get(tag, b"")[:2], "little" if scan.encoding.little else "big")

    rows, columns, bits = number(_ROWS), number(_COLUMNS), number(_BITS)
    if not (rows and columns and bits in (8, 16) and length >= _SMALLEST_IMAGE_BYTES):
        return []
    kind = "i" if number(_SIGNED) else "u"
    sample_type = f"{kind}1" if bits == 8 else f"{'<' if scan.encoding.little else '>'}{kind}2"
    colour_bytes = rows * columns * 3 * bits // 8
    if number(_SAMPLES) != 3:
        arrangement = Arrangement.GREY
    elif b"_422" in facts.get(_PHOTOMETRIC, b"") and length != colour_bytes and not columns % 2:
        arrangement = Arrangement.SUBSAMPLED
    elif not number(_PLANAR):
        arrangement = Arrangement.INTERLEAVED
    elif colour_bytes <= MAX_BLOCK_BYTES:
        # Planes interleave only within a frame, so each block is exactly one.
        return [Span(colour_bytes, Raster(sample_type, Arrangement.PLANAR, columns))] * (
            length // colour_bytes
        )
    else:
        arrangement = Arrangement.GREY
    return _strips(Raster(sample_type, arrangement, columns), rows, length)


def _strips(raster: Raster, frame_rows: int, length: int) -> list[Span]:
    all_rows, frame_bytes = length // raster.row_bytes, frame_rows * raster.row_bytes
    group = frame_rows * max(1, _FEWEST_PIXEL_BYTES // frame_bytes)
    strips = -(-frame_bytes // _MOST_PIXEL_BYTES)
    cuts = [top + group * strip // strips for top in range(0, all_rows, group) for strip in range(strips)]
    cuts = [*(cut for cut in cuts if cut < all_rows), all_rows]
    return [Span((end - start) * raster.row_bytes, raster) for start, end in pairwise(cuts)]
