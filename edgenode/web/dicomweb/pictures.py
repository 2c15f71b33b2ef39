"""WADO-RS for rendered pictures and thumbnails."""

import asyncio
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from aiohttp import web

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.retrieve import Instance
from edgenode.dicom import render, syntaxes, video
from edgenode.dicom.codecs import CODECS
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.multipart import Part
from edgenode.dicom.render import Box, Window
from edgenode.dicom.scanner import PIXEL_TAGS
from edgenode.model.errors import BadCall
from edgenode.web.dicomweb import media, replies, resources
from edgenode.web.dicomweb.media import Media

THUMBNAIL_SIDE = 128
DEFAULT_QUALITY = 90


@dataclass(frozen=True)
class View:
    """`region` gives the left, top, right and bottom to show, from the frame's width and height."""

    media_type: str
    quality: int
    window: Window | None
    width: int | None
    height: int | None
    region: Callable[[int, int], Box] | None = None

    def picture(self, image: Image, index: int) -> bytes:
        region = self.region(image.layout.columns, image.layout.rows) if self.region else None
        picture = render.picture(image, index, self.window, region)
        return render.encode(render.fit(picture, self.width, self.height), self.media_type, self.quality)


async def get_rendered(request: web.Request) -> web.StreamResponse:
    instances = await resources.instances_at(request, "view")
    if "frames" not in request.match_info and (wanted := video_type(media.accepted(request), instances)):
        return await send_videos(request, instances, multipart=wanted.multipart)
    media_type, wanted = picture_type(media.accepted(request))
    view = _view(request, media_type)
    frames = request.match_info.get("frames")
    indexes = resources.frame_indexes(frames) if frames else None
    if "instance" not in request.match_info:
        instances = await asyncio.to_thread(_images, resources.archive_of(request), instances)
    if wanted.multipart or len(instances) > 1 or len(indexes or ()) > 1:
        await resources.require_held(request, instances)
        return await replies.parts(request, _pictures(request, instances, indexes, view))
    return await send_picture(request, instances[0], indexes[0] if indexes else 0, view)


async def get_thumbnail(request: web.Request) -> web.StreamResponse:
    view = _view(request, picture_type(media.accepted(request))[0])
    if view.width is None and view.height is None:
        view = replace(view, width=THUMBNAIL_SIDE, height=THUMBNAIL_SIDE)
    instances = await resources.instances_at(request, "view")
    index = resources.frame_indexes(request.match_info.get("frames", "1"))[0]
    chosen = await asyncio.to_thread(_representative, resources.archive_of(request), instances)
    return await send_picture(request, chosen, index, view)


async def send_picture(
    request: web.Request, instance: Instance, index: int, view: View
) -> web.StreamResponse:
    await resources.require_held(request, [instance])
    return await replies.only_part(request, _pictures(request, [instance], [index], view))


def video_type(accepted: Sequence[Media], instances: Sequence[Instance]) -> Media | None:
    """What the caller accepts of the videos among these, unless it would rather have pictures that exist."""
    kinds = {video.media_type(instance.syntax) for instance in instances}
    for wanted in accepted:
        if "" in kinds and any(map(wanted.admits, render.PICTURE_TYPES)):
            return None
        if any(map(wanted.admits, kinds - {""})):
            return wanted
    return None


async def send_videos(
    request: web.Request, instances: Sequence[Instance], *, multipart: bool = False
) -> web.StreamResponse:
    """Sends the videos among these as they are (PS3.18 8.7.4)."""
    archive, videos = (
        resources.archive_of(request),
        [one for one in instances if video.media_type(one.syntax)],
    )
    await resources.require_held(request, videos)

    def parts() -> Iterator[Part]:
        for instance in videos:
            with retrieve.opened(archive, instance, original=True) as opened:
                yield Part(video.media_type(instance.syntax), video.pieces(opened.scanner))

    return await (replies.parts if multipart or len(videos) > 1 else replies.only_part)(request, parts())


def picture_type(accepted: Sequence[Media]) -> tuple[str, Media]:
    for wanted in accepted:
        for media_type in filter(wanted.admits, render.PICTURE_TYPES):
            return media_type, wanted
    raise media.not_acceptable(f"Pictures are sent as one of {', '.join(render.PICTURE_TYPES)}.")


def numbers(name: str, texts: Sequence[str]) -> list[float]:
    with suppress(ValueError):
        if all(math.isfinite(float(text)) for text in texts):
            return [float(text) for text in texts]
    raise BadCall("`{name}` has something other than a number where one belongs.", name=name)


def _pictures(
    request: web.Request, instances: Sequence[Instance], indexes: Sequence[int] | None, view: View
) -> Iterator[Part]:
    archive, root = resources.archive_of(request), resources.root_of(request)
    for instance in instances:
        with retrieve.opened(archive, instance, original=True) as opened:
            image = opened.image()
            for index in indexes or range(image.layout.frames):
                location = f"{resources.address_of(root, instance)}/frames/{index + 1}/rendered"
                yield Part(view.media_type, [view.picture(image, index)], location)


def _images(archive: Archive, instances: Sequence[Instance]) -> list[Instance]:
    """Those that have pixels which can be decoded here."""
    instances = _decodable(instances) or instances
    pairs = zip(instances, retrieve.headers(archive, instances), strict=True)
    images = [instance for instance, header in pairs if any(f"{tag:08X}" in header for tag in PIXEL_TAGS)]
    if not images:
        raise Undecodable("There is no image here to make a picture of: no instance has pixel data.")
    return images


def _decodable(instances: Sequence[Instance]) -> list[Instance]:
    return [one for one in instances if one.syntax in syntaxes.NATIVE or one.syntax in CODECS]


def _representative(archive: Archive, instances: Sequence[Instance]) -> Instance:
    """The middle image of the longest series, among those that are here if any is."""
    series: dict[str, list[Instance]] = {}
    instances = _decodable(instances) or instances
    for instance in [instance for instance in instances if instance.held] or instances:
        series.setdefault(instance.series_uid, []).append(instance)
    middles = [members[len(members) // 2] for members in sorted(series.values(), key=len, reverse=True)]
    return _images(archive, middles)[0]


def _view(request: web.Request, media_type: str) -> View:
    window = None
    if text := request.query.get("window"):
        fields = text.split(",")
        if len(fields) not in (2, 3):
            raise BadCall("`window` is center,width,function, such as 40,400,linear.")
        center, width = numbers("window", fields[:2])
        window = Window(center, width, [*fields, "linear"][2].strip().upper().replace("-", "_"))
    quality = resources.whole_number(request, "quality", 1, 100) or DEFAULT_QUALITY
    fields = request.query.get("viewport", "").split(",")
    if len(fields) > 6:
        raise BadCall("`viewport` is width,height, and then optionally left,top,width,height of a region.")
    wide, high, x, y, across, down = (
        round(numbers("viewport", [field])[0]) if field else None for field in (*fields, *[""] * 6)[:6]
    )

    def region(columns: int, rows: int) -> Box:
        # A negative size flips the region.
        left, top = abs(x or 0), abs(y or 0)
        right, bottom = left + abs(across or columns - left), top + abs(down or rows - top)
        left, right = (right, left) if (across or 0) < 0 else (left, right)
        top, bottom = (bottom, top) if (down or 0) < 0 else (top, bottom)
        return left, top, right, bottom

    return View(media_type, quality, window, wide, high, region if any(fields[2:]) else None)
