"""The viewer's page, and its lists of series and images."""

import hashlib
import hmac
import secrets
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiohttp import web

from edgenode.archive import previews, reading_copies, retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.cache import recall
from edgenode.archive.find import Query, find
from edgenode.clinical import cases, key_images, priors, reports
from edgenode.dicom import ecg, video
from edgenode.dicom.values import number_of
from edgenode.index.studies import Study
from edgenode.model import canonical
from edgenode.model.attributes import SERIES_UID, SOP_CLASS_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound
from edgenode.web.console import pages
from edgenode.web.console.reading.frames import normal_of, position_of
from edgenode.web.console.study.common import in_archive, row_of, study_of
from edgenode.web.context import caller_of, local_node_of, may_see, may_work_on

MAX_PRIORS = 10
_MAX_FRAMES = 20_000
# A frame of more values than this takes seconds on a slow link, so a first picture goes before it.
_LARGE_VALUES = 1_000_000
_ROWS, _COLUMNS, _SAMPLES, _FRAMES = "00280010", "00280011", "00280002", "00280008"
_FIELDS = [
    "SOPClassUID",
    "SeriesNumber",
    "Modality",
    "SeriesDescription",
    "Rows",
    "Columns",
    "SamplesPerPixel",
    "NumberOfFrames",
]
_PLACE_FIELDS = ["ImagePositionPatient", "ImageOrientationPatient", "FrameOfReferenceUID"]
# It is never stored, so what browsers keep under it cannot be read from the node's disk either.
_STORE_SECRET = secrets.token_bytes(32)


@dataclass(frozen=True)
class Series:
    """One series of a study, with its instances in order."""

    uid: str
    number: str
    modality: str
    description: str
    digests: list[str] = field(default_factory=list)
    frames: dict[str, int] = field(default_factory=dict)
    """The number of frames of each instance that is an image or an ECG, by digest."""
    stills: list[str] = field(default_factory=list)
    """Those of `frames` that are not video, and so have a picture."""
    attributes: dict[str, Json] = field(default_factory=dict)

    @property
    def middle(self) -> str:
        images = self.stills or list(self.frames)
        return images[len(images) // 2]

    @property
    def first_picture(self) -> str:
        """The digest of the image that the viewer opens with, if that is a large one."""
        digest = list(self.frames)[len(self.frames) // 2 if len(self.frames) > 8 else 0]
        return digest if digest in self.stills and self.values_in(digest) > _LARGE_VALUES else ""

    def values_in(self, digest: str) -> int:
        """How many values one frame has."""
        rows, columns, samples = (
            number_of(self.attributes[digest], tag) or 1 for tag in (_ROWS, _COLUMNS, _SAMPLES)
        )
        return int(rows * columns * samples)


def series_of(archive: Archive, study: Study, *, placed: bool = False) -> list[Series]:
    """With `placed`, their attributes also say where in the patient each image lies."""
    found: dict[str, Series] = {}
    videos = {one.digest for one in retrieve.of_study(archive, study.key) if video.media_type(one.syntax)}
    for hit in find(
        archive, Query(level="instance", fields=_FIELDS + _PLACE_FIELDS * placed, studies=[study.key])
    ):
        uid, number, modality, description = (
            text_of(hit.attributes, tag) for tag in (SERIES_UID, "00200011", "00080060", "0008103E")
        )
        series = found.setdefault(uid, Series(uid, number, modality, description))
        series.digests.append(hit.digest)
        series.attributes[hit.digest] = hit.attributes
        if number_of(hit.attributes, _ROWS) or text_of(hit.attributes, SOP_CLASS_UID) in ecg.CLASSES:
            series.frames[hit.digest] = min(max(int(number_of(hit.attributes, _FRAMES) or 1), 1), _MAX_FRAMES)
            if hit.digest not in videos:
                series.stills.append(hit.digest)
    return list(found.values())


def chosen_series(all_series: list[Series], uid: str) -> Series:
    """Returns the series with this UID, or the longest one: the first is often only a localizer."""
    candidates = [series for series in all_series if series.frames and uid in ("", series.uid)]
    if not candidates:
        raise NotFound("There are no images here to show.")
    return max(candidates, key=lambda series: len(series.stills))


def viewer_values(request: web.Request, study: Study) -> dict[str, Any]:
    """Returns the values for `viewer.html`, and requests the study's images that are at other nodes."""
    local, caller = local_node_of(request), caller_of(request)
    archive = local.archive
    recall.request_study(archive, study.key)
    # First, so that whatever arrives while the page is gathered counts as not shown.
    fingerprint = cases.fingerprint(archive, study)
    all_series = series_of(archive, study)
    has_images = any(series.frames for series in all_series)
    chosen = chosen_series(all_series, request.query.get("series", "")) if has_images else None
    opens_at_start = study.held == study.known and "slice" not in request.query
    # A page that refreshes itself, or fetches the editor, takes nothing of the viewer.
    others = [] if pages.from_script(request) else priors.others_of(local, study)
    others = [one for one in others if may_see(request, one.key)][:MAX_PRIORS]
    standing = [report for report in reports.reports_of(archive, study) if not report.replaced]
    marks = [mark for report in standing for mark in key_images.marks_of(archive, study.key, report.header)]
    key = hmac.digest(_STORE_SECRET, f"{caller.actor} {caller.csrf}".encode(), "sha256")
    return {
        "study": study,
        "fingerprint": fingerprint,
        "row": row_of(archive, study),
        "all_series": all_series,
        "chosen": chosen,
        "first_picture": chosen.first_picture if chosen and opens_at_start else "",
        "prior_series": [(one, series_of(archive, one)) for one in others],
        "signed_marks": msgspec.to_builtins(marks),
        "store_key": key.hex(),
        "store_name": f"{local.name} {hashlib.sha256(key).hexdigest()[:16]}",
    }


async def page(request: web.Request) -> web.Response:
    study = await study_of(request, "view")
    values = await in_archive(request, lambda _: viewer_values(request, study))
    return pages.render(request, "viewer.html", may_work=may_work_on(request, study.key), **values)


async def images(request: web.Request) -> web.Response:
    """Lists a series' images. With `?unless=VERSION`, a list that has not changed gets 204."""
    study = await study_of(request, "view")
    listed = await in_archive(
        request, lambda archive: _listed(archive, study, request.query.get("series", ""))
    )
    version = hashlib.sha256(canonical.encode(listed)).hexdigest()[:16]
    if version == request.query.get("unless"):
        return web.Response(status=204)
    response = web.json_response(listed | {"version": version})
    response.enable_compression()
    return response


def _listed(archive: Archive, study: Study, series_uid: str) -> Json:
    recall.request_study(archive, study.key)
    series = chosen_series(series_of(archive, study, placed=True), series_uid)
    instances = {
        one.digest: one for one in retrieve.of_study(archive, study.key) if one.digest in series.frames
    }
    readable = reading_copies.for_reading(archive, list(instances.values()))
    shown = {digest: one.digest for digest, one in zip(instances, readable, strict=True) if one.held}
    previewed = previews.previewed(archive, study.key, series.frames.keys() - shown.keys())
    stacks = [one for digest, one in instances.items() if series.frames[digest] > 1]
    headers = series.attributes | {
        one.digest: header for one, header in zip(stacks, retrieve.headers(archive, stacks), strict=True)
    }
    stills, middle = set(series.stills), headers[series.middle]
    images = [
        {
            "digest": digest,
            "frames": frames,
            "held": digest in shown,
            # Measurements stay on the image, while its values may come from a reading copy for now.
            "source": shown.get(digest, digest),
            "preview": digest in previewed,
            "video": digest not in stills,
            "large": series.values_in(digest) > _LARGE_VALUES,
            "bytes": max(2 * series.values_in(digest), 100_000),
            "at": [position_of(headers[digest], n) for n in range(frames)],
        }
        for digest, frames in series.frames.items()
    ]
    return {"images": images, "normal": normal_of(middle, 0), "space": text_of(middle, "00200052")}
