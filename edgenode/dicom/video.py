"""Instances whose pixel data is a video stream. It is served as it is, and never decoded."""

from collections.abc import Iterator
from itertools import islice

from edgenode.dicom import streams
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.scanner import PIXEL_DATA, UNDEFINED, Item, Scanner

_MEDIA_TYPES = {
    f"1.2.840.10008.1.2.4.{number}": "video/mpeg" if number < 102 else "video/mp4"
    for number in range(100, 109)
}


def media_type(syntax: str) -> str:
    """The media type of a video transfer syntax, fragmentable or not, or "" for any other syntax."""
    return _MEDIA_TYPES.get(syntax.removesuffix(".1"), "")


def pieces(scanner: Scanner, start: int = 0, stop: int = 1 << 62) -> Iterator[bytes]:
    """The stream, or a range of it, joined from its fragments."""
    at = 0
    for item in _fragments(scanner):
        first, last = item.offset + max(start - at, 0), min(item.offset + stop - at, item.end)
        if first < last:
            yield from streams.chunks(scanner.stream, first, last)
        at += item.end - item.offset


def length(scanner: Scanner) -> int:
    return sum(item.end - item.offset for item in _fragments(scanner))


def _fragments(scanner: Scanner) -> Iterator[Item]:
    element = scanner.find(PIXEL_DATA)
    if element is None or element.length != UNDEFINED:
        raise Undecodable("This instance is not an image: it has no pixel data.")
    return islice(scanner.items(element), 1, None)
