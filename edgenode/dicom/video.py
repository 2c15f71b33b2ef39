"""Instances whose pixel data is a video stream. It is served as it is, and never decoded."""

from collections.abc import Iterator
from itertools import islice

from edgenode.dicom import streams
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.scanner import PIXEL_DATA, UNDEFINED, Scanner

_MEDIA_TYPES = {
    f"1.2.840.10008.1.2.4.{number}": "video/mpeg" if number < 102 else "video/mp4"
    for number in range(100, 109)
}


def media_type(syntax: str) -> str:
    """The media type of a video transfer syntax, fragmentable or not, or "" for any other syntax."""
    return _MEDIA_TYPES.get(syntax.removesuffix(".1"), "")


def pieces(scanner: Scanner) -> Iterator[bytes]:
    """The stream, joined from its fragments."""
    element = scanner.find(PIXEL_DATA)
    if element is None or element.length != UNDEFINED:
        raise Undecodable("This instance is not an image: it has no pixel data.")
    fragments = islice(scanner.items(element), 1, None)
    return (chunk for item in fragments for chunk in streams.chunks(scanner.stream, item.offset, item.end))
