"""Decides what to black out in an image. All text is unsafe, unless it is recognised as a harmless marker.

Each line that is found is either masked or kept, and is then painted out of a working picture. That picture
is searched again until nothing is left, so that no part of a name survives beside a mask or a marker.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from edgenode.deid.attributes.elements import Tree
from edgenode.deid.attributes.identity_check import Identity
from edgenode.deid.attributes.rules import tag_of
from edgenode.deid.pixels import detection, lines, markers, triage, views
from edgenode.deid.pixels.lines import Line
from edgenode.deid.pixels.views import Grey
from edgenode.deid.pixels.writer import MAX_BOXES, Box
from edgenode.dicom.image import Image

_ROUNDS = 4
_MOST_MASKED = 0.4
# Scores of the stroke network: worth a look; a doubt if the detector disagrees; text even then.
_WORTH_A_LOOK, _DOUBTFUL, _CERTAIN = 3, 14, 45
_REGIONS = tag_of("SequenceOfUltrasoundRegions")
_REGION_ROWS = tag_of("RegionLocationMinY0"), tag_of("RegionLocationMaxY1")


@dataclass
class Findings:
    """The outcome of a search for text."""

    masks: list[Box] = field(default_factory=list)
    """These cover the unsafe text."""
    doubts: list[Box] = field(default_factory=list)
    """These cover what may be text or anatomy, and what masking did not remove. A person must look."""


def can_show_text(image: Image) -> bool:
    return max(image.layout.rows, image.layout.columns) > detection.SMALLEST_FRAME


def search(
    image: Image,
    tree: Tree,
    given: Sequence[Box],
    identity: Identity,
    own: frozenset[str],
    *,
    banners: bool = True,
) -> Findings:
    """Searches every frame for unsafe text outside the `given` masks. `own` is the project's markers."""
    frames = image.layout.frames
    bands = _outside_regions(tree, image.layout.rows, image.layout.columns) if banners else []
    job = Search(identity, own, [*given, *bands])
    for index in range(frames):
        is_thorough = not triage.is_slice(tree) and index in (0, frames - 1)
        job.frame(views.grey_of(image, index), thorough=is_thorough)
        if job.findings.doubts:
            break
    return Findings(bands + job.findings.masks, job.findings.doubts)


def shows_identity(image: Image, given: Sequence[Box], identity: Identity) -> bool:
    """Whether a name, ID or date of the header can be read outside the masks, in any of three frames."""
    for index in {0, image.layout.frames // 2, image.layout.frames - 1}:
        grey = _painted_out(views.grey_of(image, index), given)
        for line in detection.by_detector(grey):
            if any(identity.in_text(reading.text) for reading in detection.readings(grey, line)):
                return True
    return False


class Search:
    """The search of one image's frames. Masks found in one frame hold for all."""

    def __init__(self, identity: Identity, own: frozenset[str], given: Sequence[Box] = ()) -> None:
        self.findings = Findings()
        self._identity, self._own, self._given = identity, own, given
        self._kept: list[tuple[Box, Grey]] = []
        self._last: Grey | None = None

    def frame(self, grey: Grey, *, thorough: bool) -> None:
        if not np.ptp(grey) or (self._last is not None and np.array_equal(grey, self._last)):
            return
        self._last = grey
        # A marker is read once, and again only in a frame where it looks different.
        self._kept = [(box, seen) for box, seen in self._kept if _is_alike(_inside(grey, box), seen)]
        if thorough:
            self._judge(grey, detection.by_detector(self._remainder(grey)))
        for rounds_left in reversed(range(_ROUNDS)):
            found, doubts = self._by_strokes(self._remainder(grey))
            if not (found and rounds_left):
                left = doubts + [patch for patch, _ in found]
                self.findings.doubts += [box for patch in left for box in _masks_for(patch, grey)]
                break
            for patch, confirmed in found:
                # The detector may mark only part of a name, and what is left may be too short to notice.
                if self._judge(grey, confirmed or [patch]) and confirmed:
                    self.findings.masks += _masks_for(patch, grey)
        covered = np.zeros(grey.shape, bool)
        for box in self.findings.masks:
            _inside(covered, box)[:] = True
        if covered.mean() > _MOST_MASKED or len(self.findings.masks) > MAX_BOXES:
            self.findings.doubts += self.findings.masks

    def _remainder(self, grey: Grey) -> Grey:
        kept = [box for box, _ in self._kept]
        return _painted_out(grey, [*self._given, *self.findings.masks, *self.findings.doubts, *kept])

    def _by_strokes(self, grey: Grey) -> tuple[list[tuple[Line, list[Line]]], list[Line]]:
        """Returns the patches that are text, each with the detector's lines, and those in doubt."""
        found: list[tuple[Line, list[Line]]] = []
        doubts = []
        for picture, patch in detection.by_strokes(grey):
            # Another look at text that was just found shows nothing new. If it does, the next round tells.
            if patch.score < _WORTH_A_LOOK or any(
                patch.holds(other) or other.holds(patch) for other, _ in found
            ):
                continue
            if confirmed := detection.near(picture, patch):
                found.append((patch, confirmed))
            elif (
                patch.score >= _CERTAIN
                or self._adjoins_mask(patch, grey)
                or detection.is_evident(picture, patch)
            ):
                found.append((patch, []))
            elif patch.score >= _DOUBTFUL or detection.enlarged_score(picture, patch) >= _CERTAIN:
                doubts.append(patch)
        return found, doubts

    def _adjoins_mask(self, patch: Line, grey: Grey) -> bool:
        return any(_overlap(box, mask) for box in _masks_for(patch, grey) for mask in self.findings.masks)

    def _judge(self, grey: Grey, found: list[Line]) -> bool:
        """Keeps or masks each line, and returns whether it masked any."""
        done, before = list[Line](), len(self.findings.masks)
        for line in found:
            if any(other.holds(line) for other in done):
                continue
            done.append(line)
            if self._is_harmless(grey, line):
                self._kept += [(box, _inside(grey, box)) for box in lines.boxes_over(line, grey.shape)]
            else:
                self.findings.masks += _masks_for(line, grey)
        return len(self.findings.masks) > before

    def _is_harmless(self, grey: Grey, line: Line) -> bool:
        # A block of several lines can read as one letter. A marker is small, and has few strokes.
        if (
            line.aspect > 20
            or line.height > max(40, min(grey.shape) / 7)
            or line.score > _CERTAIN * line.aspect
        ):
            return False
        # Lead markers are often seen from behind.
        for reading in detection.readings(grey, line, mirrored=line.aspect < 8):
            if self._identity.in_text(reading.text):
                return False
            if markers.is_harmless(reading, self._own) or (line.aspect < 1.3 and markers.is_sign(reading)):
                return True
            if reading.confidence > 0.95 and len(reading.text) > 3:
                return False
        return False


def _masks_for(line: Line, grey: Grey) -> list[Box]:
    """Covers a line with a margin, since accents and the last letters often lie outside it."""
    margin = min(line.height, 18 + line.height / 4)
    wider = line._replace(length=line.length + 2.5 * margin, height=line.height + 0.3 * margin + 2)
    return lines.boxes_over(wider, grey.shape)


def _outside_regions(tree: Tree, rows: int, columns: int) -> list[Box]:
    """Returns the bands above and below an ultrasound's declared regions. Banners are there, and no scale."""
    regions = tree[_REGIONS].items if _REGIONS in tree else ()
    spans = [
        [int.from_bytes(region[tag].data[:4], "little") for tag in _REGION_ROWS]
        for region in regions
        if all(tag in region for tag in _REGION_ROWS)
    ]
    top, bottom = min((s[0] for s in spans), default=0), max((s[1] + 1 for s in spans), default=rows)
    bands = [Box(0, 0, columns, top), Box(0, bottom, columns, rows - bottom)]
    # Regions that leave out more than this describe another size of picture.
    return [band for band in bands if 0 < band.height <= rows / 4]


def _painted_out(grey: Grey, boxes: Sequence[Box]) -> Grey:
    """Fills boxes with the level around them. Black would be an edge that outshines faint text beside it."""
    painted = grey.copy() if boxes else grey
    for box in boxes:
        if (inside := _inside(painted, box)).size:
            inside[:] = np.median(np.concatenate([inside[0], inside[-1], inside[:, 0], inside[:, -1]]))
    return painted


def _inside(picture: "np.ndarray", box: Box) -> "np.ndarray":
    return picture[box.y : box.y + box.height, box.x : box.x + box.width]


def _is_alike(now: Grey, before: Grey) -> bool:
    return bool(np.abs(now - before).max() <= 0.25 * np.ptp(before))


def _overlap(a: Box, b: Box) -> bool:
    return a.x < b.x + b.width and b.x < a.x + a.width and a.y < b.y + b.height and b.y < a.y + a.height
