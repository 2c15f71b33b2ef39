"""Makes a data set from DICOM JSON and the bulk values that were sent beside it."""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import BinaryIO, NamedTuple

from edgenode.dicom import charsets, streams, syntaxes, writing
from edgenode.dicom.scanner import (
    ITEM,
    ITEM_END,
    MAX_DEPTH,
    PIXEL_DATA,
    SEQUENCE_END,
    UNDEFINED,
    VRS,
    tag_text,
)
from edgenode.dicom.syntaxes import EXPLICIT_LITTLE
from edgenode.model import canonical
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDicom

_SYNTAX, _CHARACTER_SET, _ROWS, _PIXELS = "00020010", "00080005", "00280010", f"{PIXEL_DATA:08X}"
_SNIFFED_BYTES = 1 << 18
_MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, struct.error)


class Bulk(NamedTuple):
    """The place of one bulk value, or of one compressed frame, in the stream of a request's parts."""

    offset: int
    length: int
    compressed: bool
    syntax: str
    """The transfer syntax that the sender named, or ""."""


class Assembly:
    """A data set built from STOW-RS metadata and bulk parts. Invalid input raises `BadDicom`."""

    def __init__(self, attributes: Json, bulk: Mapping[str, Sequence[Bulk]], stream: BinaryIO) -> None:
        self._bulk, self._stream = bulk, stream
        self._attributes = {key.upper(): item for key, item in attributes.items()}
        self._attributes[_CHARACTER_SET] = {"vr": "CS", "Value": [charsets.UTF8]}
        self.syntax = syntaxes.EXPLICIT
        pixels = self._attributes.get(_PIXELS)
        frames = self._parts(PIXEL_DATA, pixels) if isinstance(pixels, dict) else ()
        if frames and frames[0].compressed:
            self._describe(frames)

    def pieces(self) -> Iterator[bytes]:
        """Yields the encoded data set, in the transfer syntax `self.syntax`."""
        return self._data_set(self._attributes, 0)

    def _describe(self, frames: Sequence[Bulk]) -> None:
        start = streams.read_at(self._stream, frames[0].offset, min(frames[0].length, _SNIFFED_BYTES))
        named = (frames[0].syntax, syntaxes.syntax_of_fragment(start), text_of(self._attributes, _SYNTAX))
        self.syntax = next((one for one in named if one and one not in ("*", *syntaxes.NATIVE)), "")
        if not self.syntax:
            raise BadDicom(
                "The pixels' compression is unknown. Name a transfer-syntax, or send baseline JPEG."
            )
        if not text_of(self._attributes, _ROWS):
            if self.syntax != syntaxes.JPEG_BASELINE:
                raise BadDicom("Rows and the like are missing. Only for baseline JPEG may they be left out.")
            self._attributes |= _jpeg_description(streams.tail(self._stream, frames[0].offset), len(frames))

    def _data_set(self, attributes: Json, depth: int) -> Iterator[bytes]:
        if depth > MAX_DEPTH:
            raise BadDicom(
                "Sequences nest more than {limit} deep, which no valid object needs.", limit=MAX_DEPTH
            )
        if not all(re.fullmatch("[0-9A-Fa-f]{8}", key) for key in attributes):
            raise BadDicom("The metadata has a key that is no tag. Write each as 8 hex digits.")
        for tag, attribute in sorted({int(key, 16): item for key, item in attributes.items()}.items()):
            if 2 < tag >> 16 < ITEM >> 16 and tag & 0xFFFF:
                try:
                    yield from self._element(tag, attribute, depth)
                except _MALFORMED:
                    raise BadDicom(
                        "{tag} is not a valid attribute. Correct the metadata.", tag=tag_text(tag)
                    ) from None

    def _element(self, tag: int, attribute: Json, depth: int) -> Iterator[bytes]:
        vr = VRS[attribute["vr"].encode()]
        if not isinstance(attribute.get("Value", []), list):
            raise TypeError
        if vr == "SQ":
            yield _head(tag, vr, UNDEFINED)
            for item in attribute.get("Value", ()):
                # All text is written as UTF-8, whatever an item declares.
                inner = {key: value for key, value in item.items() if key != _CHARACTER_SET}
                yield _head(ITEM, "", UNDEFINED)
                yield from self._data_set(inner, depth + 1)
                yield _head(ITEM_END, "", 0)
            yield _head(SEQUENCE_END, "", 0)
        elif not (parts := self._parts(tag, attribute)):
            yield writing.attribute(tag, canonical.clean(attribute), EXPLICIT_LITTLE, "utf-8")
        elif tag == PIXEL_DATA and parts[0].compressed:
            yield _head(tag, "OB", UNDEFINED) + _head(ITEM, "", 0)
            for frame in parts:
                yield from self._value(ITEM, "", [frame])
            yield _head(SEQUENCE_END, "", 0)
        else:
            yield from self._value(tag, vr, parts)

    def _value(self, tag: int, vr: str, parts: Sequence[Bulk]) -> Iterator[bytes]:
        length = sum(part.length for part in parts)
        padding = writing.padding(vr or "OB", length)
        yield _head(tag, vr, length + len(padding))
        for part in parts:
            yield from streams.chunks(self._stream, part.offset, part.offset + part.length)
        yield padding

    def _parts(self, tag: int, attribute: Json) -> Sequence[Bulk]:
        if "BulkDataURI" not in attribute:
            return ()
        if parts := self._bulk.get(str(attribute["BulkDataURI"])):
            return parts
        raise BadDicom("No part has the Content-Location that {tag} names. Send it too.", tag=tag_text(tag))


def _head(tag: int, vr: str, length: int) -> bytes:
    return writing.head(tag, vr, length, EXPLICIT_LITTLE)


def _jpeg_description(stream: BinaryIO, frames: int) -> Json:
    """Reads the Image Pixel attributes from a JPEG, since a camera's app may leave them out."""
    from PIL import JpegImagePlugin

    try:
        picture = JpegImagePlugin.JpegImageFile(stream)
        samples, colours = {"L": (1, "MONOCHROME2"), "RGB": (3, "YBR_FULL_422")}[picture.mode]
    except (OSError, SyntaxError, KeyError):
        raise BadDicom("The JPEG is damaged, or is neither grey nor RGB. Save it again.") from None
    described = {
        "00280002": ("US", samples),
        "00280004": ("CS", colours),
        **({"00280006": ("US", 0)} if samples > 1 else {}),
        **({"00280008": ("IS", frames)} if frames > 1 else {}),
        _ROWS: ("US", picture.height),
        "00280011": ("US", picture.width),
        "00280100": ("US", 8),
        "00280101": ("US", 8),
        "00280102": ("US", 7),
        "00280103": ("US", 0),
        "00282110": ("CS", "01"),
    }
    return {tag: {"vr": vr, "Value": [value]} for tag, (vr, value) in described.items()}
