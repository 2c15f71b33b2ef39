"""WADO-RS for frames and bulk data."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from aiohttp import web

from edgenode.archive import retrieve
from edgenode.archive.retrieve import Opened
from edgenode.dicom import bulk, codecs, syntaxes, video
from edgenode.dicom.image import Image
from edgenode.dicom.multipart import Part
from edgenode.dicom.scanner import PIXEL_DATA, UNDEFINED, Element
from edgenode.web.dicomweb import media, replies, resources
from edgenode.web.dicomweb.instances import with_syntax
from edgenode.web.dicomweb.media import Media

_UNCOMPRESSED = with_syntax(media.OCTETS, syntaxes.EXPLICIT)


async def get_frames(request: web.Request) -> web.StreamResponse:
    indexes = resources.frame_indexes(request.match_info["frames"])
    accepted = media.accepted(request)

    def content(opened: Opened, address: str) -> Iterator[Part]:
        image = opened.image()
        content_type, frame = _frame_format(image, accepted)
        image.check_frame(max(indexes))
        for index in indexes:
            yield Part(content_type, frame(index), f"{address}/frames/{index + 1}")

    return await _send(request, content, single=len(indexes) == 1 and _wants_single_part(accepted))


async def get_bulk(request: web.Request) -> web.StreamResponse:
    path, accepted = request.match_info["path"], media.accepted(request)
    single = _wants_single_part(accepted)

    def content(opened: Opened, address: str) -> Iterator[Part]:
        address += f"/bulk/{path}"
        element, little = bulk.element_at(opened.scanner, path)
        if element.tag == PIXEL_DATA and (element.length == UNDEFINED or not little):
            yield from _pixel_data(opened, element, path, accepted, single)
            return
        if not any(map(_takes_uncompressed, accepted)):
            raise media.not_acceptable(f"This value is sent as {media.OCTETS}.")
        yield Part(_UNCOMPRESSED, bulk.value_chunks(opened.scanner, element, little), address)

    return await _send(request, content, single=single)


async def _send(
    request: web.Request, content: Callable[[Opened, str], Iterator[Part]], *, single: bool
) -> web.StreamResponse:
    archive, root = resources.archive_of(request), resources.root_of(request)
    instances = (await resources.instances_at(request, "view"))[:1]
    await resources.require_held(request, instances)

    def parts() -> Iterator[Part]:
        with retrieve.opened(archive, instances[0], original=True) as opened:
            yield from content(opened, resources.address_of(root, instances[0]))

    return await (replies.only_part if single else replies.parts)(request, parts())


def _wants_single_part(accepted: Sequence[Media]) -> bool:
    return bool(accepted) and not accepted[0].multipart and accepted[0].type != media.ANY


def _takes_uncompressed(wanted: Media) -> bool:
    return wanted.admits(media.OCTETS) and wanted.syntax in ("", "*", syntaxes.EXPLICIT, syntaxes.IMPLICIT)


def _frame_format(image: Image, accepted: Iterable[Media]) -> tuple[str, Callable[[int], Iterator[bytes]]]:
    """The content type, and the function that gives a frame in it."""
    codec = codecs.CODECS.get(image.syntax)
    stored_type = codec.media_type if codec else media.OCTETS
    for wanted in accepted:
        if image.compressed and _takes_stored(wanted, stored_type, image.syntax):
            return with_syntax(stored_type, image.syntax), image.stored
        if _takes_uncompressed(wanted) and (codec or not image.compressed):
            return _UNCOMPRESSED, image.uncompressed
    raise media.not_acceptable(
        f"The frames are stored in transfer syntax {image.syntax}, and cannot be converted to what you "
        f"accept. Ask for {media.OCTETS} with transfer-syntax=*."
    )


def _takes_stored(wanted: Media, stored_type: str, syntax: str) -> bool:
    if wanted.syntax in ("*", syntax):
        return wanted.admits(stored_type) or wanted.type == media.OCTETS
    return not wanted.syntax and wanted.admits(stored_type) and wanted.type != media.OCTETS


def _pixel_data(
    opened: Opened, element: Element, path: str, accepted: Sequence[Media], single: bool
) -> Iterator[Part]:
    """Uncompressed pixel data and video are one part. Compressed frames are a part each."""
    scanner, syntax = opened.scanner, opened.instance.syntax
    if media_type := video.media_type(syntax):
        yield Part(with_syntax(media_type, syntax), video.pieces(scanner))
        return
    image = Image(scanner, syntax, bulk.item_around(opened.header, path), element)
    if single and image.layout.frames > 1:
        accepted = [replace(item, syntax="") for item in accepted if item.type == media.OCTETS]
    content_type, frame = _frame_format(image, accepted)
    if content_type == _UNCOMPRESSED:
        yield Part(content_type, image.all_uncompressed())
    else:
        yield from (Part(content_type, frame(index)) for index in range(image.layout.frames))
