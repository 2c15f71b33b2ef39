"""Writes a data set out again, as a stream: in another transfer syntax, with some elements replaced, or both.

Whatever need not change is copied byte for byte.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import NamedTuple

from pydicom.charset import python_encoding

from edgenode.dicom import charsets, codecs, streams, syntaxes, values, writing
from edgenode.dicom.header import CHARACTER_SET, holds_items
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.scanner import ITEM, ITEM_END, PIXEL_DATA, SEQUENCE_END, UNDEFINED, Element, Scanner
from edgenode.dicom.syntaxes import EXPLICIT_LITTLE, IMPLICIT_LITTLE, Encoding
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json

TARGETS = (syntaxes.EXPLICIT, syntaxes.IMPLICIT, syntaxes.DEFLATED)
"""What any decodable instance can be transcoded to, best first."""

Changes = Mapping[str, Json | None]
"""Top-level attributes by tag. None removes one."""

_OFFSET_TABLES = ("7FE00001", "7FE00002", "7FE00003")
_SAMPLE_TAGS = ("00280002", "00280006")
_MAX_RECODED_TEXT = 32 << 20
_UTF8: Json = {"vr": "CS", "Value": [charsets.UTF8]}


def can_transcode(syntax: str, header: Json) -> bool:
    """Whether the instance has a decoder here, or needs none. Damaged pixels show only when decoded."""
    pixels = header.get("7FE00010")
    if syntax in syntaxes.NATIVE or syntax in codecs.CODECS:
        return True
    return "00287FE0" not in header and (pixels is None or pixels["vr"] != "OB")


def transcode(scanner: Scanner, syntax: str, header: Json, target: str, changes: Changes) -> Iterator[bytes]:
    """The data set in `target`, which is `syntax` or one of `TARGETS`. `header` is that of the original.

    Raises `Undecodable` at once if the first frame cannot be decoded, and otherwise on reaching a bad frame.
    """
    encoding = scanner.encoding
    if target != syntax:
        if target not in TARGETS or not can_transcode(syntax, header):
            raise Undecodable(
                "Transfer syntax {syntax} cannot be converted to {target}.", syntax=syntax, target=target
            )
        encoding = IMPLICIT_LITTLE if target == syntaxes.IMPLICIT else EXPLICIT_LITTLE
    codec = _codec_that_fits(header, changes)
    if codec is None:
        changes = {**changes, f"{CHARACTER_SET:08X}": _UTF8}
    writer = _Writer(scanner, syntax, encoding, target != syntax, codec or "utf-8", codec is None)
    level = _Level(header, scanner.encoding, charsets.declared_codec(_terms(header)) or "", 0)
    pieces = _gathered(writer.data_set(scanner.top, level, changes))
    deflate = scanner.deflated if target == syntax else target == syntaxes.DEFLATED
    return _deflated(pieces) if deflate else pieces


def _terms(header: Json) -> str:
    return text_of(header, f"{CHARACTER_SET:08X}")


def _codec_that_fits(header: Json, changes: Changes) -> str | None:
    """Returns the data set's own codec if it can encode the changes, or else None. Old devices lack UTF-8."""
    terms = _terms(header)
    codec = python_encoding.get(terms, "ascii") if terms.startswith(("ISO_IR 1", "GB")) else "ascii"
    # Python's codec for the Japanese set has far more characters than the set.
    codec = "ascii" if terms == "ISO_IR 13" else codec
    try:
        writing.data_set({key: value for key, value in changes.items() if value}, EXPLICIT_LITTLE, codec)
    except UnicodeEncodeError:
        return None
    return codec


class _Level(NamedTuple):
    """The data set or item being read."""

    header: Json
    encoding: Encoding
    codec: str
    depth: int


class _Writer(NamedTuple):
    scanner: Scanner
    syntax: str
    encoding: Encoding
    new_syntax: bool
    codec: str
    new_charset: bool

    def data_set(
        self, scan: Callable[[], Iterator[Element]], level: _Level, changes: Changes
    ) -> Iterator[bytes]:
        pixels: Iterator[bytes] | None = None
        if self.new_syntax and "7FE00010" in level.header:
            element = next((element for element in scan() if element.tag == PIXEL_DATA), None)
            if element and element.length:
                pixels, described = self._pixels(element, level)
                changes = {**changes, **described}
        return self._elements(scan(), level, changes, pixels)

    def _elements(
        self, elements: Iterable[Element], level: _Level, changes: Changes, pixels: Iterator[bytes] | None
    ) -> Iterator[bytes]:
        replaced = {int(key, 16) for key in changes}
        waiting = sorted(((int(key, 16), new) for key, new in changes.items() if new), reverse=True)
        for element in chain(elements, [None]):
            while waiting and (element is None or waiting[-1][0] <= element.tag):
                yield writing.attribute(*waiting.pop(), self.encoding, self.codec)
            # Group lengths are retired, and would now be wrong.
            if element is None or element.tag in replaced or not element.tag & 0xFFFF:
                continue
            if element.tag == PIXEL_DATA and pixels:
                yield from pixels
            elif self.new_syntax or self.new_charset:
                yield from self._element(element, level)
            else:
                yield from streams.chunks(self.scanner.stream, element.start, element.end)

    def _element(self, element: Element, level: _Level) -> Iterator[bytes]:
        tag, stated, _, offset, length, end = element
        known = level.header.get(f"{tag:08X}", {})
        vr = known.get("vr") or stated or values.implied_vr(tag, "", False)
        # The header has a sequence as UN only if its items cannot be read.
        if holds_items(self.scanner, element, vr) and (known.get("vr") != "UN" or length == UNDEFINED):
            yield from self._sequence(element, known.get("Value", []), level)
        elif self.new_charset and tag == CHARACTER_SET:
            yield writing.attribute(tag, _UTF8, self.encoding, self.codec)
        elif self.new_charset and vr in values.TEXT_VRS and "Value" in known:
            # The header's text was read with the sending device's default set, which is not known here.
            yield writing.attribute(tag, known, self.encoding, self.codec)
        elif self.new_charset and vr in values.TEXT_VRS and length <= _MAX_RECODED_TEXT:
            text, _ = charsets.decode(self.scanner.read(offset, length), level.codec)
            yield writing.element(tag, vr, text.encode("utf-8", "replace"), self.encoding)
        else:
            vr = stated or vr
            swap = level.encoding.little != self.encoding.little
            pad = b"" if length == UNDEFINED else writing.padding(vr, length)
            yield writing.head(tag, vr, length + len(pad), self.encoding)
            yield from self._copied(offset, end, values.WORD_BYTES.get(vr, 1) if swap else 1)
            yield pad

    def _sequence(self, element: Element, known: list[Json], level: _Level) -> Iterator[bytes]:
        yield writing.head(element.tag, "SQ", UNDEFINED, self.encoding)
        for index, item in enumerate(self.scanner.items(element, level.depth)):
            header = known[index] if index < len(known) else {}
            inner = _Level(header, item.encoding, level.codec, level.depth + 1)
            yield writing.head(ITEM, "", UNDEFINED, self.encoding)
            yield from self.data_set(partial(self.scanner.elements, item, inner.depth), inner, {})
            yield writing.head(ITEM_END, "", 0, self.encoding)
        yield writing.head(SEQUENCE_END, "", 0, self.encoding)

    def _copied(self, start: int, end: int, swap: int) -> Iterator[bytes]:
        if swap == 1 and end - start < 1024:
            yield self.scanner.read(start, end - start)
            return
        for chunk in streams.chunks(self.scanner.stream, start, end):
            yield values.swapped(chunk, swap) if swap > 1 else chunk

    def _pixels(self, element: Element, level: _Level) -> tuple[Iterator[bytes] | None, Changes]:
        """The pixel data element if it needs more than copying, and the attributes that change with it."""
        if element.length != UNDEFINED and self.syntax in TARGETS:
            return None, {}
        image = Image(self.scanner, self.syntax, level.header, element).as_encoded()
        layout, described = image.layout, dict[str, Json | None]()
        if image.compressed:
            length = -(-layout.frames * layout.frame_bits // 8)
            if length >= UNDEFINED - 1:
                raise Undecodable("Uncompressed, the pixel data would pass DICOM's limit of 4 GiB.")
            frames = image.all_uncompressed()
            body: Iterator[bytes] = chain([next(frames)], frames)
            described = {
                **dict.fromkeys(_OFFSET_TABLES),
                **{
                    key: image.header[key]
                    for key in _SAMPLE_TAGS
                    if image.header.get(key) != level.header.get(key)
                },
                "00280004": {"vr": "CS", "Value": [image.photometric]},
            }
            if self.syntax in syntaxes.LOSSY_JPEG and not level.depth:
                described["00282110"] = {"vr": "CS", "Value": ["01"]}
        else:
            length, body = element.length, self._copied(element.offset, element.end, image.word_bytes)
        vr = "OW" if layout.bits_allocated > 8 else "OB"
        pad = writing.padding(vr, length)
        return chain([writing.head(PIXEL_DATA, vr, length + len(pad), self.encoding)], body, [pad]), described


def _gathered(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Joins small pieces, since each costs its consumer a system call."""
    held = bytearray()
    for piece in pieces:
        held += piece
        if len(held) >= streams.CHUNK_BYTES:
            yield bytes(held)
            held.clear()
    if held:
        yield bytes(held)


def _deflated(pieces: Iterable[bytes]) -> Iterator[bytes]:
    deflater, length = zlib.compressobj(wbits=-zlib.MAX_WBITS), 0
    for piece in pieces:
        if data := deflater.compress(piece):
            length += len(data)
            yield data
    data = deflater.flush()
    yield data + bytes((length + len(data)) % 2)
