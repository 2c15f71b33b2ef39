"""Decides what to black out in an image. All text is unsafe, unless it is recognised as a harmless marker.

Each line that is found is either masked or kept, and is then painted out of a working picture. That picture
is searched again until nothing is left, so that no part of a name survives beside a mask or a marker.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from edgenode.deid.attributes.elements import Tree
from edgenode.deid.attributes.identity_check import Identity
from edgenode.deid.attributes.rules import tag_of
from edgenode.deid.pixels import detection, ink, lines, markers, triage, views
from edgenode.deid.pixels.lines import Line
from edgenode.deid.pixels.views import Grey
from edgenode.deid.pixels.writer import MAX_BOXES, Box
from edgenode.dicom.image import Image

_ROUNDS = 4
_MOST_MASKED = 0.4
# Scores of the stroke network: text if beside text; worth a look; a doubt; text whatever the detector says.
_TRACE, _WORTH_A_LOOK, _DOUBTFUL, _CERTAIN = 0.7, 1.5, 12, 45
# Steady scores that are a doubt: in the frame itself, and in a view that stretches its noise.
_STEADY, _STEADY_STRETCHED = 5, 15
_REGIONS = tag_of("SequenceOfUltrasoundRegions")
_REGION_ROWS = tag_of("RegionLocationMinY0"), tag_of("RegionLocationMaxY1")


@dataclass
class Findings:
    """The outcome of a search for text."""

    masks: list[Box] = field(default_factory=list)
    """These cover the unsafe text."""
    doubts: list[Box] = field(default_factory=list)
    """These cover what may be text or anatomy, and what masking did not remove. A person must look."""


class _Marker(NamedTuple):
    """A line that is kept, with one of its boxes and what that held."""

    line: Line
    box: Box
    pixels: Grey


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
    job = Search(identity, markers.Allowed(own, triage.is_ultrasound(tree)), [*given, *bands])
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

    def __init__(self, identity: Identity, allowed: markers.Allowed, given: Sequence[Box] = ()) -> None:
        self.findings = Findings()
        self._identity, self._allowed, self._given = identity, allowed, given
        self._kept: list[_Marker] = []
        self._masked: list[Line] = []
        self._last: Grey | None = None
        self._seen: dict[bytes, Grey] = {}

    def frame(self, grey: Grey, *, thorough: bool) -> None:
        if not np.ptp(grey) or (self._last is not None and np.array_equal(grey, self._last)):
            return
        self._last, self._seen, self._masked = grey, {}, []
        # A marker is read once, and again only in a frame where it looks different.
        self._kept = [one for one in self._kept if _is_alike(_inside(grey, one.box), one.pixels)]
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
                if self._judge(grey, confirmed or [ink.whole_line(grey, patch)]) and confirmed:
                    self._mask(grey, patch)
        self._mask_whole_lines(grey)
        self._mask_initials(grey)
        if self._covered(grey).mean() > _MOST_MASKED or len(self.findings.masks) > MAX_BOXES:
            self.findings.doubts += self.findings.masks

    def _covered(self, grey: Grey) -> "np.ndarray":
        covered = np.zeros(grey.shape, bool)
        for box in self.findings.masks:
            _inside(covered, box)[:] = True
        return covered

    def _remainder(self, grey: Grey) -> Grey:
        kept = [one.box for one in self._kept]
        return _painted_out(grey, [*self._given, *self.findings.masks, *self.findings.doubts, *kept])

    def _by_strokes(self, grey: Grey) -> tuple[list[tuple[Line, list[Line]]], list[Line]]:
        """Returns the patches that are text, each with the detector's lines, and those in doubt."""
        found: list[tuple[Line, list[Line]]] = []
        doubts = []
        for picture, patch in detection.by_strokes(grey, self._seen):
            parts = [other for other, _ in found if patch.holds(other)]
            is_whole = bool(parts) and all(2.5 * one.length < patch.length for one in parts)
            is_rest = patch.score >= _TRACE and self._may_be_rest_of_name(patch, grey)
            is_rest = is_rest and (bool(self._masked) or detection.steady_score(picture, patch) >= _TRACE)
            # A letter that is judged alone may be kept, and the word around it is then harder to see.
            is_rest |= is_whole and patch.score >= _DOUBTFUL / 2 and len(parts) == 1 and parts[0].aspect < 2
            # Another look at text that was just found shows nothing new. If it does, the next round tells.
            is_seen = (parts and not is_whole) or any(other.holds(patch) for other, _ in found)
            if is_seen or not (is_rest or patch.score >= _WORTH_A_LOOK):
                continue
            if confirmed := detection.near(picture, patch):
                found.append((patch, confirmed))
            elif patch.score >= _CERTAIN or is_rest or detection.is_evident(picture, patch):
                found.append((patch, []))
            elif _is_doubtful(picture, patch, is_stretched=picture is not grey):
                doubts.append(patch)
        return found, doubts

    def _may_be_rest_of_name(self, patch: Line, grey: Grey) -> bool:
        """Whether a patch touches a mask, or a kept letter that could be an initial.

        A weak one must go on from a line of this frame, or masks would creep over a clip's anatomy.
        """
        letters = [one.line for one in self._kept if one.line.aspect < 2 and not self._allowed.is_ultrasound]
        row = [
            one
            for one in (*self._masked, *letters)
            if _is_in_row(one, patch) and patch.height < 2 * one.height
        ]
        others = [box for line in row for box in _masks_for(line, grey)]
        if patch.score >= 2 * _WORTH_A_LOOK:
            others += self.findings.masks
        return any(_overlap(box, other) for box in _masks_for(patch, grey) for other in others)

    def _judge(self, grey: Grey, found: list[Line]) -> bool:
        """Keeps or masks each line, and returns whether it masked any."""
        done, unsafe = list[Line](), list[Line]()
        for line in found:
            if any(other.holds(line) for other in done):
                continue
            # A second, looser box around a marker reads as nothing. The next round searches the rest of it.
            if line.aspect < detection.WORD_ASPECT and any(line.holds(one.line) for one in self._kept):
                continue
            done.append(line)
            if self._is_harmless(grey, line):
                boxes = lines.boxes_over(line, grey.shape)
                self._kept += [_Marker(line, box, _inside(grey, box)) for box in boxes]
            else:
                unsafe.append(line)
        for line in unsafe:
            self._mask(grey, line)
        return bool(unsafe)

    def _mask(self, grey: Grey, line: Line) -> None:
        """Masks a line, and spares markers above and below it. One in the same row may be part of a name."""
        # The ends of a line in small letters are often missed, and are too little to notice afterwards.
        boxes = _masks_for(line._replace(length=line.length + max(0, 48 - 2.5 * line.height)), grey)
        for marker in self._kept:
            if not (_is_in_row(marker.line, line) or line.holds(marker.line)):
                boxes = [part for box in boxes for part in lines.without(box, marker.box)]
        self.findings.masks += boxes
        self._masked.append(line)

    def _mask_whole_lines(self, grey: Grey) -> None:
        """Masks what is left of each masked line, wherever its ink can be followed."""
        if not self._masked:
            return
        picture, covered = (
            _painted_out(grey, [*self._given, *(one.box for one in self._kept)]),
            self._covered(grey),
        )
        for line in list(self._masked):
            # A letter or two are too square to tell which way they run.
            for turn in [line] if line.aspect >= 2 else [line, line.turned()]:
                whole = ink.whole_line(picture, turn)
                has_grown = whole.length > turn.length + 2 or whole.height > turn.height + 2
                if has_grown and not all(
                    _inside(covered, box).all() for box in lines.boxes_over(whole, grey.shape)
                ):
                    self._mask(grey, whole)

    def _mask_initials(self, grey: Grey) -> None:
        """Masks the letter or two that were kept just before or after a masked line."""
        for line, marker in product(self._masked, self._kept):
            gap = abs(line.offset_of(marker.line)[0]) - (line.length + marker.line.length) / 2
            if marker.line.aspect < 2 and _is_in_row(marker.line, line) and gap < 1.2 * line.height:
                self.findings.masks += [
                    box for box in _masks_for(marker.line, grey) if box not in self.findings.masks
                ]

    def _is_harmless(self, grey: Grey, line: Line) -> bool:
        """Whether the line's surest reading is harmless. Upside down, many a name reads as a number."""
        # A block of several lines can read as one letter. A marker is small, and has few strokes.
        if (
            line.aspect > 20
            or line.height > max(40, min(grey.shape) / 7)
            or line.score > _CERTAIN * line.aspect
        ):
            return False
        verdicts = [(0.0, False)]
        # Lead markers are often seen from behind.
        for reading in detection.readings(grey, line, mirrored=line.aspect < 8):
            if self._identity.in_text(reading.text):
                return False
            is_sign = line.aspect < 1.3 and markers.is_sign(reading, self._allowed)
            is_harmless = is_sign or markers.is_harmless(reading, self._allowed)
            if reading.confidence > 0.95 and len(reading.text) > 2:
                return is_harmless
            # A turned L is a fine 7, which says nothing. Several letters are seldom read into one.
            if is_harmless or len(reading.text) > 1:
                verdicts.append((reading.confidence + 0.15 * min(len(reading.text), 3), is_harmless))
        return max(verdicts)[1]


def _is_doubtful(picture: Grey, patch: Line, *, is_stretched: bool) -> bool:
    """Whether a patch that nothing confirmed as text needs a person all the same."""
    if is_stretched:
        return detection.steady_score(picture, patch) >= _STEADY_STRETCHED
    return patch.score >= _DOUBTFUL or detection.steady_score(picture, patch) >= _STEADY


def _is_in_row(marker: Line, line: Line) -> bool:
    # A letter or two are too square to tell which way they run.
    across = (marker.offset_of(line) if marker.aspect >= 2 else line.offset_of(marker))[1]
    return abs(across) < 0.8 * max(marker.height, line.height)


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
