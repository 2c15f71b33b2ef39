"""Follows a line of text by its ink, as far as it goes on across a plain background.

The networks often mark only the clearest part of a name in thin or joined letters. What is left is then too
little for them to notice, but it has the brightness of the part that they found.
"""

import numpy as np

from edgenode.deid.pixels import lines
from edgenode.deid.pixels.lines import Line
from edgenode.deid.pixels.views import Grey

_LOOK_HEIGHT = 24
# In line heights: how far to look each way, and the widest space between two words.
_REACH, _SPACE = 8, 1.4
# In shares of the line's own contrast: the most noise of a plain background, and the range of a piece of ink.
_PLAIN, _FAINTEST, _BRIGHTEST = 0.15, 0.4, 2.5


def whole_line(grey: Grey, line: Line) -> Line:
    """Returns the line, grown over every piece of like ink that touches it or follows in its row."""
    scale = min(1, _LOOK_HEIGHT / line.height)
    window = line._replace(length=line.length + 2 * _REACH * line.height, height=5 * line.height)
    level = lines.cut_out(grey, window, scale)
    centre, half = np.array(level.shape[::-1]) / 2, np.array([line.length, line.height]) * scale / 2
    start, end = centre - half, centre + half
    pieces = _pieces(level, start, end)
    reach = np.array([_SPACE * 2 * half[1], 0])
    while (is_near := ((pieces[:, 0] < end + reach) & (pieces[:, 1] > start - reach)).all(axis=1)).any():
        start, end = np.minimum(start, pieces[is_near, 0].min(0)), np.maximum(end, pieces[is_near, 1].max(0))
        pieces = pieces[~is_near]
    length, height = ((end - start) / scale).tolist()
    return line.moved(*(((start + end) / 2 - centre) / scale).tolist())._replace(length=length, height=height)


def _pieces(level: Grey, start: "np.ndarray", end: "np.ndarray") -> "np.ndarray":
    """Returns two corners of each piece of ink that is like the ink between `start` and `end`."""
    import cv2

    detail = level - np.median(level, axis=0)
    low, high = np.percentile(
        detail[int(start[1]) : int(end[1]) + 1, int(start[0]) : int(end[0]) + 1], (2, 98)
    )
    detail /= (high if high > -low else low) or np.inf
    noise = np.median(np.abs(detail), axis=0)
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(
        (detail > np.maximum(0.25, 4 * noise)).view(np.uint8)
    )
    found = []
    for number, (x, y, width, height, area) in enumerate(boxes[1:], 1):
        # What runs out of the picture at its top or bottom is anatomy, or a frame.
        if (
            area > 2
            and y
            and y + height < len(level)
            and noise[max(x - 2, 0) : x + width + 2].mean() < _PLAIN
        ):
            place = np.s_[y : y + height, x : x + width]
            if _FAINTEST < detail[place][labels[place] == number].max() < _BRIGHTEST:
                found.append((x, y, x + width, y + height))
    return np.reshape(found, (-1, 2, 2))
