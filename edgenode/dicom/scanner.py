"""Finds the elements of a data set without reading their values, and tolerates what devices get wrong.

The encoding is judged from the bytes, since files and devices often declare another than they use.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from edgenode.dicom import streams, syntaxes
from edgenode.dicom.syntaxes import EXPLICIT_BIG, EXPLICIT_LITTLE, IMPLICIT_LITTLE, Encoding
from edgenode.model.errors import BadDicom
from edgenode.model.message import Message, message

PIXEL_DATA = 0x7FE00010
PIXEL_TAGS = (PIXEL_DATA, 0x7FE00008, 0x7FE00009)
ITEM, ITEM_END, SEQUENCE_END = 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD
UNDEFINED = 0xFFFFFFFF
MAX_DEPTH = 32
MAX_STEPS = 20_000_000
"""Elements and items visited in one pass. A few deflated megabytes could otherwise take an hour."""

LONG_VRS = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "SQ", "SV", "UC", "UN", "UR", "UT", "UV"})
_SHORT_VRS = "AE AS AT CS DA DS DT FD FL IS LO LT PN SH SL SS ST TM UI UL US"
VRS = {vr.encode(): vr for vr in (*LONG_VRS, *_SHORT_VRS.split())}
_WINDOW = 1 << 15
_HEADS = {True: struct.Struct("<HH2sH").unpack_from, False: struct.Struct(">HH2sH").unpack_from}
_LENGTHS = {True: struct.Struct("<L").unpack_from, False: struct.Struct(">L").unpack_from}
_ITEMS = {True: struct.Struct("<HHL").unpack, False: struct.Struct(">HHL").unpack}
# Beside pixel data, only private groups, signatures and padding may follow it.
_LAST_GROUPS = frozenset({*range(0x7FE0, 0x8000), 0xFFFA, 0xFFFC})


class TooDeep(BadDicom):
    """Sequences nest beyond `MAX_DEPTH`, or hold more than `MAX_STEPS` allows."""


class Element(NamedTuple):
    """The position of one element. Its tag is at `start`, its value at `offset`, and the next at `end`.

    `vr` is "" where it is implicit. `length` is `UNDEFINED` for delimited sequences and compressed pixels.
    """

    tag: int
    vr: str
    start: int
    offset: int
    length: int
    end: int


class Item(NamedTuple):
    """The content of a sequence item or pixel fragment is from `offset` to `end`."""

    offset: int
    end: int
    encoding: Encoding


def tag_text(tag: int) -> str:
    return f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


def sniff(data: bytes) -> Encoding:
    """The encoding of a data set that starts with these bytes."""
    if data[4:6] not in VRS:
        return IMPLICIT_LITTLE
    # A data set starts with a low group, and failing that with a short value.
    as_little, as_big = (data[1], data[0], data[7:8]), (data[0], data[1], data[6:7])
    return EXPLICIT_LITTLE if as_little <= as_big else EXPLICIT_BIG


def is_deflated(start: bytes, syntax: str) -> bool:
    """Whether a data set that starts with these bytes is deflated, whatever it was declared to be."""
    if syntax not in syntaxes.DEFLATING and looks_like_data_set(start):
        return False
    try:
        return looks_like_data_set(zlib.decompressobj(-zlib.MAX_WBITS).decompress(start, 16))
    except zlib.error:
        return False


def looks_like_data_set(start: bytes) -> bool:
    """Whether these bytes can start an instance.

    Each has a SOP Class UID, so its first group is at most 0008.
    """
    if len(start) < 8:
        return False
    encoding = sniff(start)
    group, number, length = _ITEMS[encoding.little](start[:8])
    return group <= 8 and bool(number or length) and (not encoding.implicit or length < 1 << 16)


class Scanner:
    """Walks the elements in a stream that holds just a data set.

    Offsets refer to `self.stream`, which is the inflated stream if the data set is deflated.
    """

    def __init__(self, stream: BinaryIO, syntax: str) -> None:
        self._window, self._base = streams.read_up_to(stream, 0, _WINDOW), 0
        self._steps = 0
        self.deflated = is_deflated(self._window, syntax)
        self.stream = streams.inflated(stream) if self.deflated else stream
        self.size = self.stream.seek(0, io.SEEK_END)
        if self.deflated:
            self._window = b""
        self.encoding = sniff(self.read(0, min(8, self.size)))
        self.junk = 0
        """How many bytes after the last element are no element; known once `top` has run to its end."""

    def read(self, offset: int, count: int) -> bytes:
        at = offset - self._base
        if at < 0 or at + count > len(self._window):
            if count > _WINDOW or offset + count > self.size:
                return streams.read_at(self.stream, offset, count)
            self._move(offset)
            at = 0
        return self._window[at : at + count]

    def top(self) -> Iterator[Element]:
        """The top-level elements, in the order stored. Raises `BadDicom` where the data set breaks off."""
        position, past_pixels, self._steps = 0, False, 0
        try:
            for element in self.elements(Item(0, self.size, self.encoding)):
                if past_pixels and element.tag >> 16 not in _LAST_GROUPS and not element.vr:
                    break
                yield element
                position = element.end
                if element.tag == PIXEL_DATA:
                    past_pixels = True
        except TooDeep:
            raise
        except BadDicom:
            rest = self.read(position, min(8, self.size - position))
            group = int.from_bytes(rest[:2], "little" if self.encoding.little else "big")
            if any(rest) and (not past_pixels or group in _LAST_GROUPS):
                raise
        self.junk = self.size - position

    def find(self, *tags: int) -> Element | None:
        """The first top-level element with one of these tags."""
        return next((element for element in self.top() if element.tag in tags), None)

    def elements(self, item: Item, depth: int = 0) -> Iterator[Element]:
        """The elements of an item, up to its end or its delimiter."""
        position, end, encoding = item
        explicit = not encoding.implicit
        head, long_length = _HEADS[encoding.little], _LENGTHS[encoding.little]
        new = tuple.__new__
        while position < end:
            self._steps += 1
            if position + 8 > end:
                raise self._overrun(end, message("an element's tag"))
            at = position - self._base
            if at < 0 or at + 12 > len(self._window):
                self._move(position)
                at = 0
            group, number, code, length = head(self._window, at)
            tag = group << 16 | number
            offset = position + 8
            if group == 0xFFFE:
                if depth and tag != ITEM:
                    return
                if tag == ITEM:
                    raise BadDicom("The data set is damaged: an item stands outside its sequence.")
                position = offset
                continue
            # Some writers drop into implicit VR for single elements.
            vr = VRS.get(code, "") if explicit else ""
            if not vr:
                (length,) = long_length(self._window, at + 4)
                if not (tag or length):
                    return
            elif vr in LONG_VRS:
                offset += 4
                if offset > end:
                    raise self._overrun(end, tag_text(tag))
                (length,) = long_length(self._window, at + 8)
            if length == UNDEFINED:
                after = self._delimited_end(Element(tag, vr, position, offset, length, end), depth)
            elif (after := offset + length) > end:
                raise self._overrun(end, tag_text(tag))
            yield new(Element, (tag, vr, position, offset, length, after))
            position = after

    def items(self, element: Element, depth: int = 0) -> Iterator[Item]:
        """The items of a sequence, or the offset table and fragments of compressed pixel data."""
        for item, _ in self._walk(element, depth):
            if item:
                yield item

    def _delimited_end(self, element: Element, depth: int) -> int:
        for item, after in self._walk(element, depth):
            if item is None:
                return after
        raise self._overrun(element.end, tag_text(element.tag))

    def _walk(self, element: Element, depth: int) -> Iterator[tuple[Item | None, int]]:
        """Each item with the offset after it, then None for the delimiter."""
        if depth >= MAX_DEPTH:
            raise TooDeep(
                "Sequences nest more than {limit} deep, which no valid object needs.", limit=MAX_DEPTH
            )
        position, end = element.offset, element.end
        while position < end:
            self._steps += 1
            head = self.read(position, min(16, end - position))
            # Inside UN everything is little endian, even in a big endian data set.
            little = head[0] == 0xFE
            group, number, length = _ITEMS[little](head[:8].ljust(8, b"\0"))
            tag, offset = group << 16 | number, position + 8
            if offset > end or (tag == ITEM and length != UNDEFINED and offset + length > end):
                raise self._overrun(end, tag_text(element.tag))
            if tag == SEQUENCE_END:
                yield None, offset
                return
            if tag != ITEM:
                raise BadDicom(
                    "The data set is damaged: {tag} holds no proper items.", tag=tag_text(element.tag)
                )
            inner = Encoding(not element.vr or head[12:14] not in VRS, little)
            if length != UNDEFINED:
                position = stop = offset + length
            else:
                stop = offset
                for child in self.elements(Item(offset, end, inner), depth + 1):
                    stop = child.end
                if stop + 8 > end and (stop < end or element.length == UNDEFINED):
                    raise self._overrun(end, tag_text(element.tag))
                # A writer may end the last item with the sequence's delimiter alone.
                position = stop if stop == end or b"\xdd" in self.read(stop, 4) else stop + 8
            yield Item(offset, stop, inner), position

    def _move(self, offset: int) -> None:
        if self._steps > MAX_STEPS:
            raise TooDeep("The data set has many millions of elements, which no valid object needs.")
        self._window, self._base = streams.read_up_to(self.stream, offset, _WINDOW), offset

    def _overrun(self, end: int, where: Message | str) -> BadDicom:
        if end == self.size:
            return BadDicom("The data set is truncated: it ends inside {where}. Send it again.", where=where)
        return BadDicom("The data set is damaged: {where} runs past the end of its sequence.", where=where)
