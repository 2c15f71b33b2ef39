"""Turns a frame into the pictures in which text is looked for.

They are made from the stored values, not from the image's own window, since a recipient can choose any.
"""

import numpy as np
from numpy.typing import NDArray

from edgenode.dicom.image import Image
from edgenode.dicom.render import render

Grey = NDArray[np.float32]


def grey_of(image: Image, index: int) -> Grey:
    """Returns a frame as one channel. Colours are mixed so that any saturated one differs from grey."""
    if image.layout.samples == 1 and image.photometric != "PALETTE COLOR":
        grey = np.nan_to_num(image.pixels(index).astype(np.float32), posinf=0, neginf=0)
        # Half a unit counts as no contrast, so floats and single bits are given a range.
        has_range = not image.layout.floating and image.layout.bits_allocated > 1
        return grey if has_range else 2000 * stretched(grey)
    rgb = np.asarray(render(image, index), np.float32)
    return np.asarray(0.5 * rgb.max(axis=-1) + rgb @ np.array([0.15, 0.3, 0.05], np.float32), np.float32)


def resized(grey: Grey, scale: float) -> Grey:
    import cv2

    size = [max(1, round(side * scale)) for side in grey.shape[::-1]]
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    return grey if scale == 1 else np.asarray(cv2.resize(grey, size, interpolation=method), np.float32)


def stretched(grey: Grey, sample: Grey | None = None) -> Grey:
    """Maps the range of `sample`'s values, or else the picture's own, to -1..1."""
    low, high = (grey.min(), grey.max()) if sample is None else np.percentile(sample, (0.5, 99.5))
    return np.clip((grey - np.float32((low + high) / 2)) / np.float32(max((high - low) / 2, 1e-6)), -1, 1)


def enhanced(grey: Grey) -> Grey:
    """Gives the strongest detail of every neighbourhood full contrast, so that faint text shows."""
    import cv2

    smooth = cv2.blur(cv2.blur(grey, (15, 15)), (15, 15))
    return np.asarray(0.3 * stretched(grey) + 0.7 * _levelled(grey - smooth, grey), np.float32)


def near_background(grey: Grey) -> Grey | None:
    """Stretches the levels around a flat background's, so that faint text shows beside something bright.

    Returns None if the frame has no such background.
    """
    levels, counts = np.unique(grey[::8, ::8], return_counts=True)
    if counts.max() < 0.04 * counts.sum():
        return None
    step = np.float32(max(float(np.ptp(grey)) / 200, 1))
    return np.asarray(20 * np.arcsinh((grey - levels[counts.argmax()]) / step), np.float32)


def stroke_input(grey: Grey) -> Grey:
    """Returns the stroke network's channels: coarse detail, fine detail and thin lines, at local contrast.

    A bright edge outshines faint text beside it in the first two, but is no thin line. The network was
    trained on exactly this, so a change here needs a new one.
    """
    import cv2

    coarse, fine = grey - cv2.blur(grey, (15, 15)), grey - cv2.blur(grey, (5, 5))
    peak = cv2.blur(cv2.dilate(np.abs(coarse), np.ones((13, 13), np.uint8)), (13, 13))
    usual = cv2.blur(np.abs(fine), (25, 25))
    square = np.ones((5, 5), np.uint8)
    thin = cv2.morphologyEx(grey, cv2.MORPH_TOPHAT, square) - cv2.morphologyEx(
        grey, cv2.MORPH_BLACKHAT, square
    )
    nearby = cv2.blur(cv2.dilate(np.abs(thin), square), (7, 7))
    channels = np.stack([coarse / (peak + 0.5), fine / (5 * usual + 0.5), thin / (nearby + 1)])
    limits = np.array([1.5, 2, 1.5], np.float32)[:, None, None]
    return np.asarray(np.clip(channels, -limits, limits, out=channels), np.float32)


def framed(grey: Grey, rows: tuple[int, int], columns: tuple[int, int]) -> Grey:
    """Adds margins that continue the background at each edge.

    Repeating the edge itself would turn the letters that touch it into long bars.
    """
    result = np.pad(grey, (rows, columns), "edge")
    for turned, (before, after) in ((result, rows), (result.T, columns)):
        turned[:before] = _running_median(turned[before])
        turned[len(turned) - after :] = _running_median(turned[-after - 1])
    return result


def _running_median(row: Grey) -> Grey:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(row, 30, "reflect"), 61)[:, ::3]
    return np.asarray(np.sort(windows)[:, 10], np.float32)


def _levelled(detail: Grey, grey: Grey) -> Grey:
    import cv2

    peak = cv2.blur(cv2.dilate(np.abs(detail), np.ones((17, 17), np.uint8)), (17, 17))
    return np.asarray(np.clip(detail / (peak + max(float(np.ptp(grey)) / 2000, 1e-6)), -1, 1), np.float32)
