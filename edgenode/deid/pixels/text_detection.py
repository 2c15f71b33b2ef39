"""Notices text drawn on a grey image, in about a millisecond, so that every frame can be checked.

Writing is a row of sharp, bright strokes. So is a mastoid or a lung, and two things tell them apart:
drawn strokes repeat a value exactly, which noise forbids, or they stand on a line of their own.
"""

import numpy as np
from numpy.typing import NDArray

from edgenode.dicom.layout import Pixels

STROKES = 5
STROKE_HEIGHT = 4
MAX_LINE_HEIGHT = 48
MAX_CANDIDATES = 60
_STRIP_ROWS = 48
# How much of the contrast of the writing may show as noise in the rows above and below it.
BLANK = 0.025

Indices = NDArray[np.intp]


def has_lettering(frame: Pixels, *, inverted: bool) -> bool:
    if frame.ndim != 2 or min(frame.shape) < 2 * STROKES:
        return False
    grey = np.negative(frame, dtype=np.float32) if inverted else frame
    low, high = float(grey.min()), float(grey.max())
    steep = np.empty((len(grey), grey.shape[1] - 1), bool)
    # Strips that fit the processor's cache are quicker than the whole frame.
    for top in range(0, len(grey), _STRIP_ROWS):
        strip = grey[top : top + _STRIP_ROWS].astype(np.float32)
        np.greater(strip[:, 1:] - strip[:, :-1], (high - low) / 7, out=steep[top : top + _STRIP_ROWS])
    first = steep.copy()
    first[:, 1:] &= ~steep[:, :-1]
    return _has_exact_strokes(grey, steep) or _has_line_of_its_own(grey, first)


def _words(grey: Pixels, rows: Indices, columns: Indices, strokes: int) -> Indices:
    """Where, in these sorted positions, that many strokes begin to follow each other closely in one row."""
    span = strokes - 1
    near = columns[span:] - columns[:-span] <= max(96, grey.shape[1] // 8)
    return np.flatnonzero((rows[span:] == rows[:-span]) & near)


def _has_exact_strokes(grey: Pixels, steep: Pixels) -> bool:
    rows, columns = np.divmod(np.flatnonzero(steep[: 1 - STROKE_HEIGHT]), steep.shape[1])
    for down in range(1, STROKE_HEIGHT):
        straight = steep[rows + down, columns] & (grey[rows + down, columns + 1] == grey[rows, columns + 1])
        rows, columns = rows[straight], columns[straight]
    return bool(len(_words(grey, rows, columns, STROKES)))


def _has_line_of_its_own(grey: Pixels, rises: Pixels) -> bool:
    rows, columns = np.divmod(np.flatnonzero(rises), rises.shape[1])
    starts = _words(grey, rows, columns, STROKES)
    for start in starts[:: len(starts) // MAX_CANDIDATES + 1]:
        row, left, right = rows[start], columns[start], columns[start + STROKES - 1] + 2
        reach = min(right - left, MAX_LINE_HEIGHT)
        top = max(row - reach, 0)
        block = grey[top : row + reach, left:right].astype(np.float32)
        ground, ink = block[row - top].min(), block[row - top].max()
        block = (block - ground) / (ink - ground)
        blank = np.abs(block).max(axis=1) < BLANK
        above, below = np.flatnonzero(blank[: row - top]), np.flatnonzero(blank[row - top :])
        if len(above) and len(below):
            first, last = above[-1], row - top + below[0] + 1
            if _is_writing(rises[top + first : top + last, left:right], block[first:last]):
                return True
    return False


def _is_writing(rises: Pixels, ink: Pixels) -> bool:
    """A word is wider than tall, has strokes where noise has dots, and ends sharply on a baseline."""
    height, width = rises.shape
    busy_rows = (rises.sum(axis=1) >= STROKES - 2).sum()
    upright = (rises[2:] & rises[1:-1] & rises[:-2]).sum()
    feet = (ink[1:] < 0.15) & (ink[:-1] - ink[1:] > 0.35)
    return bool(
        width >= 1.2 * height
        and busy_rows >= max(STROKE_HEIGHT, height / 2 - 1)
        and upright >= rises.sum() / 5
        and feet.sum(axis=1).max() >= width / 5
    )
