"""A data set as levels of elements whose values mean the same in every transfer syntax."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from edgenode.dicom import bulk, charsets, values
from edgenode.dicom.header import CHARACTER_SET, MAX_ELEMENTS, PIXEL_REPRESENTATION, holds_items
from edgenode.dicom.scanner import UNDEFINED, Element, Scanner
from edgenode.model.attributes import text_of
from edgenode.model.errors import BadDicom
from edgenode.verify.compare.findings import Path

MAX_DECODED_BYTES = 1 << 20
_TRAILING_PADDING = 0xFFFCFFFC
_SHOWN_BYTES = 16

Level = dict[int, "Field"]


@dataclass(frozen=True, slots=True)
class Field:
    """One element of a data set, whose value is read on demand."""

    scanner: Scanner
    element: Element
    path: Path
    vr: str
    """The stated VR, or else the dictionary's."""
    little: bool
    codec: str
    signed: bool

    @property
    def states_vr(self) -> bool:
        return self.element.vr not in ("", "UN")

    @property
    def length(self) -> int:
        return self.element.end - self.element.offset

    @property
    def is_sequence(self) -> bool:
        return holds_items(self.scanner, self.element, self.vr)

    def items(self) -> Iterator[Level]:
        depth = len(self.path) // 2
        for index, item in enumerate(self.scanner.items(self.element, depth)):
            elements = self.scanner.elements(item, depth + 1)
            path = (*self.path, index)
            yield _level(self.scanner, elements, path, item.encoding.little, self.codec, self.signed)

    def item_count(self) -> int:
        return sum(1 for _ in self.scanner.items(self.element, len(self.path) // 2))

    def digest(self) -> str:
        hasher = hashlib.sha256()
        for chunk in bulk.value_chunks(self.scanner, self.element, self.little):
            hasher.update(chunk)
        return hasher.hexdigest()

    def text(self, vr: str = "") -> str:
        """The value read as `vr`. Equal values give equal text, whatever their padding and character set."""
        vr = vr or self.vr
        if vr not in values.BINARY_VRS and self.length <= MAX_DECODED_BYTES:
            data = self.scanner.read(self.element.offset, self.length)
            attribute, _ = values.attribute(vr, data, self.little, self.codec, "")
            if "InlineBinary" not in attribute:
                text = text_of({"": attribute}, "")
                return _without_empty_components(text) if vr == "PN" else text
        start = next(bulk.value_chunks(self.scanner, self.element, self.little), b"")[:_SHOWN_BYTES].hex(" ")
        return start if self.length <= _SHOWN_BYTES else f"{start} ... SHA-256 {self.digest()}"

    @property
    def is_empty(self) -> bool:
        if self.element.length == UNDEFINED:
            return not self.item_count()
        return not self.length or (self.length <= _SHOWN_BYTES and not self.text())


def top(scanner: Scanner) -> Level:
    return _level(scanner, scanner.top(), (), scanner.encoding.little, "", False)


def _level(
    scanner: Scanner, elements: Iterable[Element], path: Path, little: bool, codec: str, signed: bool
) -> Level:
    """Leaves out group lengths and padding, which only describe one encoding."""
    level: Level = {}
    for element in elements:
        tag = element.tag
        if not tag & 0xFFFF or tag == _TRAILING_PADDING or tag in level:
            continue
        if len(level) >= MAX_ELEMENTS:
            raise BadDicom(
                "The data set has over {limit} elements, which no valid object needs.", limit=MAX_ELEMENTS
            )
        vr = element.vr if element.vr not in ("", "UN") else values.implied_vr(tag, "", signed)
        field = Field(scanner, element, (*path, tag), vr, little or element.vr == "UN", codec, signed)
        level[tag] = field
        if tag == CHARACTER_SET:
            codec = charsets.declared_codec(field.text()) or ""
        elif tag == PIXEL_REPRESENTATION:
            signed = field.text() == "1"
    return level


def _without_empty_components(names: str) -> str:
    """Strips trailing `^` and `=` from person names, since PS3.5 6.2.1 makes them optional."""
    return "\\".join(
        "=".join(group.rstrip("^ ") for group in name.split("=")).rstrip("=") for name in names.split("\\")
    )
