"""Finds lines of text in a frame without reading them, so that script and direction do not matter.

Two networks look. The stroke network is small enough to see every pixel of every frame. PaddleOCR's detector
knows more kinds of writing and draws tighter lines, but costs ten times as much and often takes anatomy for
letters. Where only one of them sees text, it must be very sure.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from edgenode.deid.pixels import lines, models, views
from edgenode.deid.pixels.lines import Line
from edgenode.deid.pixels.models import Reading
from edgenode.deid.pixels.views import Grey

WORD_ASPECT = 1.4
"""A line that is no longer than this, for its height, may be a single letter."""
SMALLEST_FRAME = 24
"""A frame with no side longer than this cannot show a name."""

_VERY_SURE, _SURE, _POSSIBLE = 0.85, 0.75, 0.45
_FAINT_PATCH, _SMALL_PATCH, _CLEAR_PATCH = 0.7, 2, 5
_LONG_WORD = 2
# In `views.near_background`, the background is within this of 0. Elsewhere that view distorts anatomy.
_BACKGROUND = 20
_LOOK_HEIGHT = 24
# The detector costs about half a second for a million pixels.
_DETECTOR_PIXELS = 1_000_000
_SMALL_PIXELS, _SCREEN_PIXELS = 150_000, 1_400_000


def by_detector(grey: Grey) -> list[Line]:
    """Returns the lines that the large detector finds in the whole frame, the surest first."""
    scale = min(1.5, (_DETECTOR_PIXELS / grey.size) ** 0.5)
    found = [line for one in (scale, scale / 3) for line in _detected(views.resized(grey, one), one)]
    return [line for line in sorted(found, key=lambda line: -line.score) if _is_text(grey, line)]


def by_strokes(grey: Grey, seen: dict[bytes, Grey]) -> Iterator[tuple[Grey, Line]]:
    """Yields the patches that the stroke network marks, each with the picture in which it shows.

    A patch's score is its area in map cells, each weighted by how sure the network is. `seen` is as
    for `models.stroke_map`.
    """
    passes = [(grey, 1.0)] + [(grey, 0.5**n) for n in range(1, 8) if max(grey.shape) * 0.5**n >= 100]
    # A small frame has small letters, and enlarging it costs little.
    if grey.size < _SMALL_PIXELS:
        passes.append((grey, 1.5))
    # On a screen, faint text may lie right beside a bright scale or frame.
    if grey.size < _SCREEN_PIXELS and (stretched := views.near_background(grey)) is not None:
        passes.append((stretched, 1.0))
    for picture, scale in passes:
        for patch in lines.in_stroke_map(models.stroke_map(views.resized(picture, scale), seen), scale):
            if picture is grey or np.mean(np.abs(lines.cut_out(picture, patch, 1)) < _BACKGROUND) > 0.3:
                yield picture, patch


def near(grey: Grey, line: Line) -> list[Line]:
    """Returns the lines that the detector confirms within a patch, seen level and at a good size."""
    scale = min(_LOOK_HEIGHT / min(line.height, 48), 2.5) if line.height < 96 else _LOOK_HEIGHT / line.height
    length, height = line.length * scale + 96, line.height * scale + 96
    window = line._replace(length=min(max(length, 224), 960) / scale, height=min(height, 480) / scale)
    found = []
    for seen in _detected(lines.cut_out(grey, window, scale), scale):
        placed = window.moved(seen.x - window.length / 2, seen.y - window.height / 2)
        along, across = map(abs, line.offset_of(placed))
        if along < line.length / 2 + line.height and across < 0.7 * line.height:
            found.append(seen._replace(x=placed.x, y=placed.y, angle=line.angle + seen.angle))
    return [seen for seen in found if seen.score >= _SURE and _is_text(grey, seen)]


def readings(grey: Grey, line: Line, *, mirrored: bool = False) -> Iterator[Reading]:
    """Yields what the line says, in each direction that it may have been written."""
    for turn in [line] if line.aspect >= WORD_ASPECT else sorted([line, line.turned()], key=_slant):
        level = lines.cut_out(grey, turn, models.LINE_HEIGHT / turn.height)
        level = views.stretched(level, level)
        ways = [level, level[::-1, ::-1]] + [level[:, ::-1], level[::-1]] * mirrored
        yield from map(models.read, ways)


def is_evident(grey: Grey, patch: Line) -> bool:
    """Whether a patch that the detector did not confirm is text all the same."""
    if (
        patch.score >= _SMALL_PATCH
        and _stands_alone(grey, patch)
        and steady_score(grey, patch) >= _FAINT_PATCH
    ):
        return True
    least = 0.5 if patch.score >= _CLEAR_PATCH else 0.7
    return any(_is_word(reading, least) for reading in readings(grey, patch))


def steady_score(grey: Grey, patch: Line) -> float:
    """Returns a patch's score when it is turned over, summed over three sizes.

    Text keeps its score, while anatomy looks like letters only one way round.
    """
    side = max(patch.length, patch.height) + 48 / patch.scale
    total = 0.0
    for zoom in (0.7, 1, 1.4):
        square = lines.cut_out(grey, patch._replace(length=side, height=side, angle=0), patch.scale * zoom)
        mean = models.stroke_map(square.T).T + models.stroke_map(-square[::-1])[::-1]
        mean += models.stroke_map(square[:, ::-1])[:, ::-1]
        mean /= 3
        total += max((one.score for one in lines.in_stroke_map(mean, 1)), default=0)
    return total


def _stands_alone(grey: Grey, line: Line) -> bool:
    """Whether the line is on a plain background, where a mask costs no anatomy."""
    scale = min(1, 32 / line.height)
    patch = lines.cut_out(grey, line._replace(height=2.4 * line.height), scale)
    rim = max(1, len(patch) // 6)
    above, below, middle = patch[:rim], patch[-rim:], patch[2 * rim : -2 * rim]
    # A ragged edge lies between two plain areas too, but they differ.
    spread = float(np.sqrt(middle.var(axis=1).mean()))
    is_edge = abs(float(above.mean() - below.mean())) > 2 * spread
    calm = 0.25 if line.score >= _CLEAR_PATCH else 0.15
    # What lies beyond the frame is filled in, and so always plain.
    places = (line.moved(0, side * line.height) for side in (-1, 1))
    is_real = [0 <= place.x < grey.shape[1] and 0 <= place.y < grey.shape[0] for place in places]
    noise = [float(side.std()) for side in compress((above, below), is_real)] or [0.0]
    # Hairlines and dots, as in Nastaliq, add little to the spread, but each is far above the noise.
    peak = float(np.percentile(np.abs(middle - np.median(middle)), 98))
    has_hairlines = all(is_real) and line.aspect >= _LONG_WORD and peak > 5 * max(noise) > 0
    return not is_edge and (has_hairlines or sum(noise) / len(noise) < calm * float(middle.std()))


def _slant(line: Line) -> float:
    return abs((line.angle + 90) % 180 - 90)


def _detected(picture: Grey, scale: float) -> list[Line]:
    found = lines.in_map(models.text_map(views.enhanced(picture)), scale)
    return [line for line in found if line.score >= _POSSIBLE]


def _is_text(grey: Grey, line: Line) -> bool:
    """Whether the stroke network agrees with the detector, or the line stands alone or reads as a word."""
    if line.height > max(60, min(grey.shape) / 4):
        return False
    scale = _LOOK_HEIGHT / line.height
    around = line._replace(length=line.length + 2 * line.height, height=3 * line.height)
    strokes = models.stroke_map(lines.cut_out(grey, around, min(scale, 1.5)))
    middle, end = len(strokes) // 2, len(strokes) // 3
    if strokes[middle - 1 : middle + 1, end : strokes.shape[1] - end].mean() > (
        0.3 if line.score >= _SURE else 0.7
    ):
        return True
    if line.score < _SURE:
        return False
    is_alone = line.score >= _VERY_SURE and line.aspect >= WORD_ASPECT and _stands_alone(grey, line)
    return is_alone or any(map(_is_word, readings(grey, line)))


def _is_word(reading: Reading, least: float = 0.7) -> bool:
    letters = {letter for letter in reading.text if letter.isalnum()}
    return len(letters) >= 2 and reading.confidence >= least + 0.2 * (len(letters) == 2)
