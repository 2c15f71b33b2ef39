"""Finds the bytes behind a header's `BulkDataURI`."""

import base64
import re
from collections.abc import Iterator
from itertools import islice

from edgenode.dicom import streams, values
from edgenode.dicom.header import holds_items
from edgenode.dicom.scanner import MAX_DEPTH, UNDEFINED, Element, Scanner
from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound

_PATH = re.compile(rf"(?:[0-9A-Fa-f]{{8}}/[0-9]{{1,9}}/){{0,{MAX_DEPTH}}}[0-9A-Fa-f]{{8}}")


def element_at(scanner: Scanner, path: str) -> tuple[Element, bool]:
    """Returns the element at a `BulkDataURI` path, and whether its value is little endian."""
    missing = NotFound("This instance has no value at that path. Take the path from its metadata.")
    if not _PATH.fullmatch(path):
        raise missing
    steps = path.split("/")
    elements, little = scanner.top(), scanner.encoding.little
    for depth, tag in enumerate(int(step, 16) for step in steps[::2]):
        element = next((element for element in elements if element.tag == tag), None)
        if element is None:
            break
        if 2 * depth + 1 == len(steps):
            return element, little or element.vr == "UN"
        if not holds_items(scanner, element, element.vr or "UN"):
            break
        item = next(islice(scanner.items(element, depth), int(steps[2 * depth + 1]), None), None)
        if item is None:
            break
        elements, little = scanner.elements(item, depth + 1), item.encoding.little
    raise missing


def item_around(header: Json, path: str) -> Json:
    """The item that holds the element at a valid path, or else the header itself."""
    steps = path.upper().split("/")
    for tag, number in zip(steps[::2], steps[1::2], strict=False):
        header = next(iter(values.values_of(header, tag)[int(number) :]), {})
    return header


def value_chunks(scanner: Scanner, element: Element, little: bool) -> Iterator[bytes]:
    """The element's value, in little endian."""
    width = 1 if little or element.length == UNDEFINED else values.WORD_BYTES.get(element.vr, 1)
    for chunk in streams.chunks(scanner.stream, element.offset, element.end):
        yield values.swapped(chunk, width) if width > 1 else chunk


def binary_value(scanner: Scanner, attribute: Json, limit: int) -> bytes:
    """At most `limit` bytes of a binary attribute, whether it is inline or by reference."""
    if "BulkDataURI" not in attribute:
        return base64.b64decode(attribute.get("InlineBinary", ""))[:limit]
    element, little = element_at(scanner, attribute["BulkDataURI"])
    return b"".join(
        value_chunks(scanner, element._replace(end=min(element.end, element.offset + limit)), little)
    )
