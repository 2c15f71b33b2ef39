"""The viewer's page, and the frames, previews and thumbnails that it and the study lists load."""

import zlib
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from edgenode.archive import previews, reading_copies, retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.cache import recall
from edgenode.archive.find import Query, find
from edgenode.dicom import render, video
from edgenode.dicom.values import number_of
from edgenode.index.studies import Study
from edgenode.model.attributes import SERIES_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDicom, NotFound, NotHeld
from edgenode.web.console import pages
from edgenode.web.console.reading.frames import encode_frame
from edgenode.web.console.study.common import in_archive, instance_of, row_of, study_of
from edgenode.web.context import may_work_on

THUMBNAIL_SIDE = 192
_MAX_FRAMES = 20_000
_ROWS, _FRAMES = "00280010", "00280008"


@dataclass(frozen=True)
class Series:
    """One series of a study, with its instances in order."""

    uid: str
    number: str
    modality: str
    description: str
    digests: list[str]
    frames: dict[str, int]
    """The number of frames of each instance that is an image, by digest."""
    stills: list[str]
    """Those of `frames` that are not video, and so have a picture."""

    @property
    def middle(self) -> str:
        images = self.stills or list(self.frames)
        return images[len(images) // 2]


def series_of(archive: Archive, study: Study) -> list[Series]:
    fields = ["SeriesNumber", "Modality", "SeriesDescription", "Rows", "NumberOfFrames"]
    found: dict[str, Series] = {}
    videos = {one.digest for one in retrieve.of_study(archive, study.key) if video.media_type(one.syntax)}
    for hit in find(archive, Query(level="instance", fields=fields, studies=[study.key])):
        uid, number, modality, description = (
            text_of(hit.attributes, tag) for tag in (SERIES_UID, "00200011", "00080060", "0008103E")
        )
        series = found.setdefault(uid, Series(uid, number, modality, description, [], {}, []))
        series.digests.append(hit.digest)
        if number_of(hit.attributes, _ROWS):
            series.frames[hit.digest] = min(max(int(number_of(hit.attributes, _FRAMES) or 1), 1), _MAX_FRAMES)
            if hit.digest not in videos:
                series.stills.append(hit.digest)
    return list(found.values())


def _chosen(all_series: list[Series], uid: str) -> Series:
    """Returns the series with this UID, or the longest one: the first is often only a localizer."""
    candidates = [series for series in all_series if series.frames and uid in ("", series.uid)]
    if not candidates:
        raise NotFound("There are no images here to show.")
    return max(candidates, key=lambda series: len(series.stills))


def viewer_values(archive: Archive, study: Study, series_uid: str) -> dict[str, Any]:
    """Returns the values for `viewer.html`, and requests the study's images that are at other nodes."""
    recall.request_study(archive, study.key)
    all_series = series_of(archive, study)
    chosen = _chosen(all_series, series_uid) if any(series.frames for series in all_series) else None
    return {"study": study, "row": row_of(archive, study), "all_series": all_series, "chosen": chosen}


async def page(request: web.Request) -> web.Response:
    study = await study_of(request, "view")
    values = await in_archive(
        request, lambda archive: viewer_values(archive, study, request.query.get("series", ""))
    )
    return pages.render(request, "viewer.html", may_work=may_work_on(request, study.key), **values)


async def images(request: web.Request) -> web.Response:
    study = await study_of(request, "view")

    def listed(archive: Archive) -> list[Json]:
        series = _chosen(series_of(archive, study), request.query.get("series", ""))
        held = reading_copies.readable(archive, study.key)
        previewed = previews.previewed(archive, study.key, series.frames.keys() - held.keys())
        return [
            {
                "digest": held.get(digest, digest),
                "frames": frames,
                "held": digest in held,
                "preview": digest in previewed,
            }
            for digest, frames in series.frames.items()
        ]

    response = web.json_response({"images": await in_archive(request, listed)})
    response.enable_compression()
    return response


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


async def preview(request: web.Request) -> web.Response:
    study, instance = await instance_of(request)
    return _jpeg(
        await in_archive(request, lambda archive: previews.preview_of(archive, study.key, instance.digest))
    )


async def thumbnail(request: web.Request) -> web.Response:
    """Serves a small picture of a series or study. Lists show these, so it is not audited as a view."""
    study = await study_of(request)

    def picture(archive: Archive) -> bytes | None:
        digest = request.query.get("image") or _chosen(series_of(archive, study), "").middle
        instance = retrieve.by_digest(archive, study.key, digest)
        try:
            if instance.held:
                # Not `retrieve.opened`: being listed is not being used, and must not keep a study cached.
                with archive.open_object(study.key, digest) as stream:
                    image = retrieve.Opened(archive, instance, stream, False).image()
                    whole = render.picture(image, image.layout.frames // 2)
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
