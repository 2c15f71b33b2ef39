"""The measurements and key images of a report: making their objects, finding them, and drawing them."""

from collections.abc import Sequence
from dataclasses import dataclass

from PIL import Image as pillow
from PIL import ImageDraw, ImageFont

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.dicom import building, render
from edgenode.dicom import structured_report as sr
from edgenode.dicom.marks import Mark, Marked, read_marks, write_marks
from edgenode.dicom.values import number_of
from edgenode.index.studies import Study
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall

SIDE = 900
_YELLOW = (255, 214, 102)


@dataclass(frozen=True)
class KeyImage:
    """A frame that a report shows, with what was measured on it."""

    marks: list[Mark]

    @property
    def measurements(self) -> list[Mark]:
        return [mark for mark in self.marks if mark.points]


def objects_for(archive: Archive, study: Study, marks: Sequence[Mark], signature: sr.Signature) -> list[Json]:
    """The instances to store with a report."""
    digests = {mark.image for mark in marks}
    instances = [one for one in retrieve.of_study(archive, study.key) if one.digest in digests]
    images = {
        one.digest: Marked(sr.Reference(one.series_uid, one.sop_class, one.sop_uid), header)
        for one, header in zip(instances, retrieve.headers(archive, instances), strict=True)
        if number_of(header, "00280010")
    }
    if not all(
        one.image in images and one.frame < (number_of(images[one.image].header, "00280008") or 1)
        for one in marks
    ):
        raise BadCall("A measurement or key image is on an image that has left the study. Remove it.")
    common = building.instance_in(study.uid, study.attributes, signature.at)
    return write_marks(common, sr.observation_context(signature), marks, images)


def marks_of(archive: Archive, key: str, report: Json) -> list[Mark]:
    """The marks that were signed with the report of this header. They are known before any bytes arrive."""
    uids = set(sr.referenced_uids(report, "PertinentOtherEvidenceSequence"))
    if not uids or sr.value_at(report, "Manufacturer") != "edgenode":
        return []
    instances = retrieve.of_study(archive, key)
    objects = sorted(
        (one for one in instances if one.sop_uid in uids), key=lambda one: one.sop_class, reverse=True
    )
    images = {
        one.sop_uid: (one.series_uid, one.digest)
        for one in sorted(instances, key=lambda one: not one.replaced)
    }
    return read_marks(list(retrieve.headers(archive, objects)), images)


def key_images_of(archive: Archive, key: str, report: Json) -> list[KeyImage]:
    """The key images, and then every other frame that has a measurement."""
    frames: dict[tuple[str, int], KeyImage] = {}
    for mark in marks_of(archive, key, report):
        frames.setdefault((mark.image, mark.frame), KeyImage([])).marks.append(mark)
    return list(frames.values())


def draw(archive: Archive, key: str, shown: KeyImage) -> bytes:
    """A JPEG in the reader's window, with each measurement and its number. Raises `NotHeld`."""
    first = shown.marks[0]
    with retrieve.opened(archive, retrieve.by_digest(archive, key, first.image)) as opened:
        image = opened.image()
        whole = render.picture(image, first.frame, render.Window(*first.window) if first.window else None)
    picture = render.fit(whole, SIDE, SIDE).convert("RGB")
    across, down = picture.width / image.layout.columns, picture.height / image.layout.rows
    for number, mark in enumerate(shown.measurements, 1):
        points = [(min(max(x * across, 0), SIDE), min(max(y * down, 0), SIDE)) for x, y in mark.points]
        _draw_mark(picture, mark.kind, points, str(number))
    return render.encode(picture, quality=85)


def _draw_mark(picture: pillow.Image, kind: str, points: list[tuple[float, float]], label: str) -> None:
    pen, (xs, ys) = ImageDraw.Draw(picture), zip(*points, strict=True)
    for colour, width in (((0, 0, 0), 6), (_YELLOW, 3)):
        if kind == "ellipse":
            pen.ellipse(
                (min(xs) - width / 2, min(ys) - width / 2, max(xs) + width / 2, max(ys) + width / 2),
                None,
                colour,
                width,
            )
        else:
            pen.line(points, colour, width)
    place = min(xs[1] + 8, picture.width - 40), min(ys[1] + 4, picture.height - 40)
    pen.text(place, label, _YELLOW, ImageFont.load_default(32), stroke_width=3, stroke_fill="black")
