"""Turns the text that was found in an image into masks that a reviewer can use for its whole device."""

from collections.abc import Iterable, Sequence

import numpy as np

from edgenode.deid.pixels.writer import Box
from edgenode.dicom.layout import Pixels

_EDGE_SHARE = 0.21
# Background is within this many grey levels, in nearly all of a column.
_FLAT, _EMPTY_SHARE = 2, 0.8


def widened(picture: Pixels, boxes: Sequence[Box]) -> list[Box]:
    """Widens the boxes at the top and bottom across the empty background of an 8-bit picture.

    The next patient's name may be longer, and the width of a tight box would tell the length of this one.
    """
    grey = (picture.max(axis=-1) if picture.ndim == 3 else picture).astype(np.int16)
    is_text = np.zeros(grey.shape, bool)
    for x, y, width, height in boxes:
        is_text[y : y + height, x : x + width] = True
    result = set()
    for x, y, width, height in boxes:
        # What looks empty in the middle may be the scan of a fluid, and show tissue in the next image.
        if _EDGE_SHARE < (y + height / 2) / len(grey) < 1 - _EDGE_SHARE / 2:
            result.add(Box(x, y, width, height))
            continue
        band = grey[y : y + height]
        empty = (np.abs(band - np.median(band[:, x : x + width])) <= _FLAT) | is_text[y : y + height]
        taken = np.flatnonzero(empty.mean(axis=0) < _EMPTY_SHARE)
        left = int(taken[taken < x].max(initial=-1)) + 1
        right = int(taken[taken >= x + width].min(initial=grey.shape[1]))
        result.add(Box(left, y, right - left, height))
    return _merged(result)


def _merged(boxes: Iterable[Box]) -> list[Box]:
    """Joins boxes of the same columns whose rows touch."""
    result: list[Box] = []
    for box in sorted(boxes, key=lambda box: (box.x, box.width, box.y)):
        last = result[-1] if result else None
        if last and (last.x, last.width) == (box.x, box.width) and box.y <= last.y + last.height:
            result[-1] = last._replace(height=max(last.height, box.y + box.height - last.y))
        else:
            result.append(box)
    return sorted(result, key=lambda box: (box.y, box.x))
