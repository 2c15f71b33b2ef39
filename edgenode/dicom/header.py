"""A whole data set as DICOM JSON, with bulk values by reference.

A `BulkDataURI` is the element's path: its tag, after the tag and index of each item around it, as in
`7FE00010` or `54000100/0/54001010`.
"""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import BinaryIO, NamedTuple

from edgenode.dicom import charsets, syntaxes, values
from edgenode.dicom.scanner import (
    MAX_DEPTH,
    PIXEL_DATA,
    PIXEL_TAGS,
    UNDEFINED,
    Element,
    Scanner,
    TooDeep,
    tag_text,
)
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDicom

MAX_HEADER_BYTES = 3_500_000
MAX_INLINE_BINARY = 1024
MAX_INLINE_VALUE = 1 << 18
MAX_ELEMENTS = 50_000
"""At the top level: even by reference, more would not fit a document."""
MAX_PROBLEMS = 20

CHARACTER_SET, PIXEL_REPRESENTATION = 0x00080005, 0x00280103
_MEMO_BYTES = 400_000
_REFERENCE_BYTES = 48


@dataclass(frozen=True, slots=True)
class Header:
    """A data set's attributes as DICOM JSON, what is wrong with them, and its real transfer syntax.

    Never change `json`: its attributes are shared with other headers.
    """

    json: Json
    problems: tuple[str, ...]
    syntax: str


def read_header(
    stream: BinaryIO, syntax: str, *, default_charset: str = "", limit: int = MAX_HEADER_BYTES
) -> Header:
    """Reads a stream that holds just a data set. Past `limit` bytes of JSON, elements go by reference."""
    scanner = Scanner(stream, syntax)
    reader = _Reader(scanner, limit)
    context = _Context(scanner.encoding.little, "", charsets.declared_codec(default_charset) or "", False)
    json = reader.data_set(scanner.top(), context, "", 0)
    if not json:
        raise BadDicom("There is no DICOM data set in these bytes. Check that it is the right file.")
    real = _real_syntax(scanner, syntax, reader.pixels)
    problems = []
    if real != syntax:
        problems.append(f"The data set is encoded in transfer syntax {real}, not in the declared one.")
    if scanner.junk:
        problems.append(f"{scanner.junk} bytes after the last element are not DICOM.")
    if reader.pixels and reader.pixels.length < _native_bytes(json):
        problems.append("The pixel data is shorter than the image's dimensions need.")
    return Header(json, tuple([*problems, *dict.fromkeys(reader.problems)][:MAX_PROBLEMS]), real)


class _Context(NamedTuple):
    """The settings that decide how an element's bytes are read, apart from its private creator."""

    little: bool
    codec: str
    default_codec: str
    signed: bool


class _Converted(NamedTuple):
    key: str
    attribute: Json
    size: int
    problems: tuple[str, ...]


class _Memo(dict[bytes | tuple[bytes, str], _Converted]):
    """A cache of converted elements, keyed by their raw bytes. Most are the same throughout a series."""

    weight = 0


@lru_cache(maxsize=8)
def _memo_for(context: _Context) -> _Memo:
    return _Memo()


class _TooLarge(Exception):
    """One top-level element alone is past the limit."""


class _Reader:
    def __init__(self, scanner: Scanner, limit: int) -> None:
        self.scanner, self.limit = scanner, limit
        self.problems: list[str] = []
        self.pixels: Element | None = None
        self.size = 0
        """Bytes of JSON so far, rounded up."""
        self._references = 0
        self._size_before = 0
        self._largest: list[tuple[int, str]] = []

    def data_set(self, elements: Iterable[Element], context: _Context, path: str, depth: int) -> Json:
        result: Json = {}
        creators: dict[int, str] = {}
        read = self.scanner.read
        memo = _memo_for(context)
        # A level of nesting takes 16 bytes, so nothing memoised can reach past the limit on depth.
        memo_bytes = (MAX_DEPTH - depth) * 16
        for count, element in enumerate(elements):
            tag, vr, start, _, _, end = element
            if not depth and count >= MAX_ELEMENTS:
                raise BadDicom(
                    "The data set has over {limit} elements, which no valid object needs.", limit=MAX_ELEMENTS
                )
            if not tag & 0xFFFF:
                continue
            creator = creators.get(tag >> 8, "") if tag & 0x10000 and vr in ("", "UN") else ""
            raw: bytes | tuple[bytes, str] = b""
            if end - start <= memo_bytes:
                raw = (read(start, end - start), creator) if creator else read(start, end - start)
            converted = memo.get(raw)
            if converted is None:
                references = self._references
                converted = self._convert(element, context, creator, path, depth)
                # A reference holds its own path, so it means something else at another place.
                if raw and references == self._references:
                    if memo.weight > _MEMO_BYTES:
                        memo.clear()
                        memo.weight = 0
                    memo[raw] = converted
                    memo.weight += converted.size
            key, attribute, size, problems = converted
            if key in result:
                self._add_problem(tag, "occurs twice, and the first was used")
                continue
            result[key] = attribute
            self.size += size
            if problems and len(self.problems) < 10 * MAX_PROBLEMS:
                self.problems += problems
            if not depth:
                if size > _REFERENCE_BYTES:
                    self._largest.append((-size, key))
                if self.size > self.limit:
                    self._shrink(result)
            elif self.size - self._size_before > self.limit:
                raise _TooLarge
            if tag & 0x1FF00 == 0x10000:
                creators[(tag >> 16) << 8 | tag & 0xFF] = values.first_text(result, key)
            elif tag in (CHARACTER_SET, PIXEL_REPRESENTATION):
                context = self._changed(context, tag, attribute.get("Value", []))
                memo = _memo_for(context)
        return result

    def _changed(self, context: _Context, tag: int, value: list[object]) -> _Context:
        if tag == PIXEL_REPRESENTATION:
            return context._replace(signed=value == [1])
        codec = charsets.declared_codec("\\".join(str(term or "") for term in value))
        if codec is None:
            self._add_problem(tag, "names an unknown character set")
        return context._replace(codec=codec or "")

    def _convert(
        self, element: Element, context: _Context, creator: str, path: str, depth: int
    ) -> _Converted:
        tag, vr, _, offset, length, _ = element
        key = f"{tag:08X}"
        if vr in ("", "UN"):
            vr = values.implied_vr(tag, creator, context.signed)
        if tag in PIXEL_TAGS and length:
            if not depth:
                self.pixels = self.pixels or element
            return self._reference(key, "OB" if length == UNDEFINED else vr, path)
        if holds_items(self.scanner, element, vr):
            return self._sequence(element, vr, context, path, depth)
        if length > (MAX_INLINE_BINARY if vr in values.BINARY_VRS else MAX_INLINE_VALUE):
            return self._reference(key, vr, path)
        data = self.scanner.read(offset, length)
        little = context.little or element.vr == "UN"
        attribute, problem = values.attribute(vr, data, little, context.codec, context.default_codec)
        if tag & 0x10000 and vr != element.vr and not values.is_creator(tag) and _misfits(attribute, problem):
            attribute, problem = values.attribute("UN", data, True, "", "")
        size = len(canonical.encode(attribute)) + 12
        return _Converted(key, attribute, size, (f"{tag_text(tag)} {problem}.",) if problem else ())

    def _sequence(self, element: Element, vr: str, context: _Context, path: str, depth: int) -> _Converted:
        key = f"{element.tag:08X}"
        before, noted = self.size, len(self.problems)
        if not depth:
            self._size_before = before
        items: list[Json] = []
        try:
            for item in self.scanner.items(element, depth):
                inner = context._replace(little=item.encoding.little)
                elements = self.scanner.elements(item, depth + 1)
                items.append(self.data_set(elements, inner, f"{path}{key}/{len(items)}/", depth + 1))
                self.size += 3
                if self.size - self._size_before > self.limit:
                    raise _TooLarge
            attribute = {"vr": "SQ", "Value": items} if items else {"vr": "SQ"}
            return _Converted(key, attribute, self.size - before + 34, tuple(self.problems[noted:]))
        except _TooLarge:
            if depth:
                raise
            return self._reference(key, "SQ", path)
        except TooDeep:
            raise
        except BadDicom:
            # The sequence's own length is sound, so the rest of the data set can still be read.
            if vr == "SQ":
                self._add_problem(element.tag, "is a damaged sequence, and was kept as bytes")
            return self._reference(key, "UN", path)
        finally:
            self.size = before

    def _reference(self, key: str, vr: str, path: str) -> _Converted:
        self._references += 1
        return _Converted(key, {"vr": vr, "BulkDataURI": path + key}, _REFERENCE_BYTES + len(path), ())

    def _shrink(self, result: Json) -> None:
        heapq.heapify(self._largest)
        # Going well below the limit keeps this from running again for each further element.
        while self._largest and self.size > self.limit * 0.9:
            size, key = heapq.heappop(self._largest)
            result[key] = {"vr": result[key]["vr"], "BulkDataURI": key}
            self.size += size + _REFERENCE_BYTES

    def _add_problem(self, tag: int, problem: str) -> None:
        if len(self.problems) < 10 * MAX_PROBLEMS:
            self.problems.append(f"{tag_text(tag)} {problem}.")


def holds_items(scanner: Scanner, element: Element, vr: str) -> bool:
    """Whether this is a sequence, stated or not. `vr` is the stated or else the implied one."""
    if element.tag in PIXEL_TAGS:
        return False
    if vr == "SQ" or element.length == UNDEFINED:
        return True
    return vr == "UN" and element.length >= 8 and scanner.read(element.offset, 4) == b"\xfe\xff\x00\xe0"


def _misfits(attribute: Json, problem: str) -> bool:
    """Whether a private value does not fit the VR from the dictionary. It is then kept as bytes."""
    texts = (value for value in attribute.get("Value", ()) if isinstance(value, str))
    return bool(problem) or any("\0" in text for text in texts)


def _real_syntax(scanner: Scanner, declared: str, pixels: Element | None) -> str:
    native = syntaxes.native_syntax(scanner.encoding, scanner.deflated)
    if pixels and pixels.tag == PIXEL_DATA and pixels.length == UNDEFINED:
        if declared and declared not in syntaxes.NATIVE:
            return declared
        for index, item in enumerate(scanner.items(pixels)):
            if index == 1:
                start = scanner.read(item.offset, min(item.end - item.offset, 1 << 17))
                return syntaxes.syntax_of_fragment(start) or native
        return native
    if not declared or declared in syntaxes.NATIVE:
        return native
    # What a private syntax means is not ours to say; a compressed one is wrong for native pixel data.
    if not declared.startswith(syntaxes.IMPLICIT + "."):
        return declared
    return native if pixels or scanner.encoding != syntaxes.EXPLICIT_LITTLE else declared


def _native_bytes(json: Json) -> float:
    rows, columns, bits = (values.number_of(json, tag) or 0 for tag in ("00280010", "00280011", "00280100"))
    samples, frames = (values.number_of(json, tag) or 1 for tag in ("00280002", "00280008"))
    if values.first_text(json, "00280004").endswith("422"):
        samples = 2
    return min(rows * columns * bits * samples * frames / 8, UNDEFINED)
