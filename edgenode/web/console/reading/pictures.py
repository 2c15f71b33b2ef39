"""Serves what the viewer and the lists show: frames, video, first pictures, previews and thumbnails."""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import groupby

from aiohttp import web
from PIL import Image as pillow

from edgenode.archive import previews, reading_copies, retrieve
from edgenode.archive.archive import Archive
from edgenode.dicom import ecg, render, video
from edgenode.model.errors import BadCall, BadDicom, EdgenodeError, NotFound, NotHeld
from edgenode.web.console import pages
from edgenode.web.console.reading.frames import encode_frame, pack_frame, record
from edgenode.web.console.reading.viewer import chosen_series, series_of
from edgenode.web.console.study.common import in_archive, instance_of, study_of
from edgenode.web.context import local_node_of
from edgenode.web.dicomweb import replies

THUMBNAIL_SIDE = 192
FIRST_PICTURE_SIDE = 640
MAX_FRAMES_AT_ONCE = 64


async def frames(request: web.Request) -> web.StreamResponse:
    """Sends the frames of `?of=DIGEST.1,.2,OTHER.1` in that order, each as soon as it is packed.

    A 32-bit length goes before each. One that cannot be had is a record that says why.
    """
    study, local = await study_of(request, "view"), local_node_of(request)
    wanted: list[tuple[str, int]] = []
    for name in request.query.get("of", "").split(","):
        if (
            not (found := re.fullmatch(r"([0-9a-f]*)\.([0-9]{1,9})", name))
            or len(wanted) == MAX_FRAMES_AT_ONCE
        ):
            raise BadCall("A number in the address or the form is not valid. Go back and try again.")
        wanted.append((found[1] or (wanted[-1][0] if wanted else ""), int(found[2]) - 1))

    def records() -> Iterator[bytes]:
        for digest, of_instance in groupby(wanted, lambda one: one[0]):
            with ExitStack() as stack:
                opened = None
                for _, index in of_instance:
                    try:
                        instance = reading_copies.by_digest(local.archive, study.key, digest)
                        reading_copies.record_shown(local, [instance])
                        opened = opened or stack.enter_context(retrieve.opened(local.archive, instance))
                        yield pack_frame(opened, index)
                    except EdgenodeError as error:
                        why = pages.translate(request, error.message)
                        yield record({"error": why, "lasting": isinstance(error, BadDicom | NotFound)})

    pieces = (struct.pack("<I", len(one)) + one for one in records())
    return await replies.stream(request, pieces, {"X-Accel-Buffering": "no"}, batch_bytes=1)


async def frame(request: web.Request) -> web.Response:
    _, instance = await instance_of(request)
    index = pages.whole_number(request.match_info, "number") - 1
    deflated = "deflate" in request.headers.get("Accept-Encoding", "")

    def encoded(archive: Archive) -> bytes:
        with retrieve.opened(archive, instance) as opened:
            image = opened.image()
            if not 0 <= index < image.layout.frames:
                raise NotFound("There are no images here to show.")
            data = encode_frame(image, index)
        return zlib.compress(data, 1) if deflated else data

    return web.Response(
        body=await in_archive(request, encoded), headers={"Content-Encoding": "deflate"} if deflated else {}
    )


async def clip(request: web.Request) -> web.StreamResponse:
    return await send_video(request, (await instance_of(request))[1])


async def send_video(request: web.Request, instance: retrieve.Instance) -> web.StreamResponse:
    """Serves a video. A player asks for ranges of it, to seek and to find its index."""
    archive = local_node_of(request).archive
    if not (media_type := video.media_type(instance.syntax)):
        raise NotFound("There are no images here to show.")

    def length(archive: Archive) -> int:
        with retrieve.opened(archive, instance, original=True) as opened:
            return video.length(opened.scanner)

    size = await in_archive(request, length)
    try:
        start, stop, _ = request.http_range.indices(size)
    except ValueError:
        start = stop = 0
    if start >= stop:
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size}"})

    def pieces() -> replies.Pieces:
        with retrieve.opened(archive, instance, original=True) as opened:
            yield from video.pieces(opened.scanner, start, stop)

    headers = {"Content-Type": media_type, "Accept-Ranges": "bytes", "Content-Length": str(stop - start)}
    if is_part := "Range" in request.headers:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
    return await replies.stream(request, pieces(), headers, status=206 if is_part else 200)


async def first_picture(request: web.Request) -> web.Response:
    """Serves a small picture of a large frame, to look at while its values come."""
    _, instance = await instance_of(request)
    index = pages.whole_number(request.match_info, "number") - 1

    def picture(archive: Archive) -> bytes:
        with retrieve.opened(archive, instance) as opened:
            whole = render.picture(opened.image(), index)
        return render.encode(render.fit(whole, FIRST_PICTURE_SIDE, FIRST_PICTURE_SIDE), quality=60)

    return _jpeg(await in_archive(request, picture))


def _middle_picture(opened: retrieve.Opened) -> pillow.Image:
    if opened.instance.sop_class in ecg.CLASSES:
        return ecg.draw(opened.scanner, opened.header)
    image = opened.image()
    return render.picture(image, image.layout.frames // 2)


async def preview(request: web.Request) -> web.Response:
    study, instance = await instance_of(request)
    return _jpeg(
        await in_archive(request, lambda archive: previews.preview_of(archive, study.key, instance.digest))
    )


async def thumbnail(request: web.Request) -> web.Response:
    """Serves a small picture of a series or study. Lists show these, so it is not audited as a view."""
    study = await study_of(request)

    def picture(archive: Archive) -> bytes | None:
        digest = request.query.get("image") or chosen_series(series_of(archive, study), "").middle
        instance = retrieve.by_digest(archive, study.key, digest)
        try:
            if instance.held:
                # Not `retrieve.opened`: being listed is not being used, and must not keep a study cached.
                with archive.open_object(study.key, digest) as stream:
                    whole = _middle_picture(retrieve.Opened(archive, instance, stream, False))
                return render.encode(render.fit(whole, THUMBNAIL_SIDE, THUMBNAIL_SIDE), quality=70)
        except (BadDicom, NotHeld):
            pass
        return previews.preview_of(archive, study.key, digest)

    return _jpeg(await in_archive(request, picture))


def _jpeg(data: bytes | None) -> web.Response:
    if data is None:
        raise NotFound("There are no images here to show.")
    # Lists refresh themselves, and must not fetch their pictures again each time.
    return web.Response(
        body=data, content_type="image/jpeg", headers={"Cache-Control": "private, max-age=600"}
    )
