"""The patient's copy of a study: DICOM files with a DICOMDIR, the report as PDF, and a page of pictures.

Names fit a CD (ISO 9660, level 1), and none comes from a data set.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from PIL import Image as pillow

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.archive.retrieve import Instance
from edgenode.clinical import key_images
from edgenode.dicom import directory, ecg, render, syntaxes, video
from edgenode.index.studies import MIXED_PATIENTS, Study
from edgenode.model.attributes import SOP_CLASS_UID
from edgenode.model.errors import BadDicom, Refused
from edgenode.settings.cases import CaseSettings
from edgenode.web.console import assets, pages
from edgenode.web.console.downloads import Member
from edgenode.web.console.reading.viewer import Series, series_of
from edgenode.web.console.study.documents import PDF_CLASS, pdf_in
from edgenode.web.patient import sheets

INDEX, REPORT = "INDEX.HTM", "REPORT.PDF"
PICTURE_SIDE = 1600
MAX_FRAMES_SHOWN = 24
"""Of one instance. Its DICOM file has them all."""
_WEB_FOLDER = "IHE_PDI"
# The standard's profiles for media take these only as Explicit VR Little Endian.
_CONVERTED = (*syntaxes.NATIVE, "1.2.840.10008.1.2.5")

Source = Callable[[], Iterable[bytes]]


@dataclass
class Section:
    """A series on the index page, with the paths of its files."""

    series: Series
    pictures: list[str] = field(default_factory=list)
    videos: list[str] = field(default_factory=list)
    documents: list[str] = field(default_factory=list)


def check_fit(study: Study) -> None:
    if MIXED_PATIENTS in study.flags:
        raise Refused("The images of this study carry more than one patient ID. Check whose they are.")


class Copy:
    """Plans the copy at once, and makes each file when it is read."""

    def __init__(self, local: LocalNode, study: Study, language: str) -> None:
        check_fit(study)
        self._archive, self._study, self._language = local.archive, study, language
        self._letterhead, self._numbers = local.config.get(CaseSettings).letterhead, count(1)
        known = {one.digest: one for one in retrieve.of_study(local.archive, study.key)}
        all_series = series_of(local.archive, study)
        self._by_series = [
            [known[digest] for digest in series.digests if digest in known] for series in all_series
        ]
        self.instances = [one for some in self._by_series for one in some]
        self.sources: dict[str, Source] = {
            f"{_WEB_FOLDER}/STYLE.CSS": lambda: [assets.content_of("patient.css")]
        }
        """Every file that the index page needs, by its path."""
        self.videos: dict[str, Instance] = {}
        self._sections = list(map(self._section, all_series, self._by_series))
        self._sheets = sheets.sheets_of(local.archive, study, language)
        self._key_paths = [
            [self._add("JPG", partial(self._key_picture, shown)) for shown, _ in sheet.key_images]
            for sheet in self._sheets
        ]
        if self._sheets:
            self.sources[REPORT] = self._report

    @property
    def key_instances(self) -> list[Instance]:
        """The images that the PDF shows."""
        shown = {one.marks[0].image for sheet in self._sheets for one, _ in sheet.key_images}
        return [one for one in self.instances if one.digest in shown]

    def index(self, zip_address: str = "") -> bytes:
        """The page. Online, it offers the whole copy at `zip_address`."""
        return pages.document(
            self._language,
            "patient_copy.html",
            facts=sheets.facts_of(self._study, self._language),
            letterhead=self._letterhead,
            sheets=list(zip(self._sheets, self._key_paths, strict=True)),
            sections=[one for one in self._sections if one.pictures or one.videos or one.documents],
            zip_address=zip_address,
            is_arriving=bool(zip_address) and not all(one.held for one in self.instances),
            most_frames=MAX_FRAMES_SHOWN,
        )

    def members(self) -> Iterator[Member]:
        """Every file, each to be read before the next. The two that list the others come last."""
        listed = []
        for number, instances in enumerate(self._by_series, 1):
            for position, opened in enumerate(retrieve.in_turn(self._archive, instances), 1):
                path, instance = f"DICOM/S{number:04}/I{position:07}", opened.instance
                syntax, pieces = instance.syntax, opened.file()
                if syntax in _CONVERTED:
                    with suppress(BadDicom):
                        syntax, pieces = syntaxes.EXPLICIT, opened.file(syntaxes.EXPLICIT)
                named = {SOP_CLASS_UID: {"vr": "UI", "Value": [instance.sop_class]}}
                listed.append(directory.Listed(path, syntax, opened.header | named))
                yield Member(path, instance.size * (1 if syntax == instance.syntax else 8), pieces)
        largest = max((one.size for one in self.instances), default=0)
        for path, source in self.sources.items():
            yield Member(path, largest, source())
        yield Member(
            "DICOMDIR", 0, [directory.write_directory(self._study.uid, self._study.attributes, listed)]
        )
        yield Member(INDEX, 0, [self.index()])

    def _add(self, extension: str, source: Source) -> str:
        path = f"{_WEB_FOLDER}/{next(self._numbers):08}.{extension}"
        self.sources[path] = source
        return path

    def _section(self, series: Series, instances: list[Instance]) -> Section:
        section = Section(series)
        for one in instances:
            if one.sop_class == PDF_CLASS:
                section.documents.append(self._add("PDF", partial(self._document, one)))
            elif kind := video.media_type(one.syntax):
                path = self._add("MP4" if kind == "video/mp4" else "MPG", partial(self._video, one))
                section.videos.append(path)
                self.videos[path] = one
            elif frames := series.frames.get(one.digest):
                shown = min(frames, MAX_FRAMES_SHOWN)
                section.pictures += [
                    self._add("JPG", partial(self._picture, one, step * frames // shown))
                    for step in range(shown)
                ]
        return section

    def _picture(self, instance: Instance, frame: int) -> list[bytes]:
        try:
            with retrieve.opened(self._archive, instance) as opened:
                if instance.sop_class in ecg.CLASSES:
                    return [render.encode(ecg.draw(opened.scanner, opened.header))]
                picture = render.picture(opened.image(), frame)
        except BadDicom:
            return [_grey_square()]
        picture.thumbnail((PICTURE_SIDE, PICTURE_SIDE))
        return [render.encode(picture, quality=85)]

    def _key_picture(self, shown: key_images.KeyImage) -> list[bytes]:
        try:
            return [key_images.draw(self._archive, self._study.key, shown)]
        except BadDicom:
            return [_grey_square()]

    def _video(self, instance: Instance) -> Iterator[bytes]:
        with retrieve.opened(self._archive, instance) as opened:
            yield from video.pieces(opened.scanner)

    def _document(self, instance: Instance) -> list[bytes]:
        return [pdf_in(self._archive, instance)]

    def _report(self) -> list[bytes]:
        from edgenode.web.patient.pdf import write_pdf  # ReportLab is large, and seldom needed.

        facts = sheets.facts_of(self._study, self._language)
        return [
            write_pdf(
                self._sheets,
                facts,
                self._letterhead,
                self._language,
                lambda shown: self._key_picture(shown)[0],
            )
        ]


def _grey_square() -> bytes:
    """Stands for an image that cannot be decoded here. The index page says so."""
    return render.encode(pillow.new("L", (64, 64), 128))
