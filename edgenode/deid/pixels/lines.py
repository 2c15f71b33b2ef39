"""The geometry of a line of text at any angle: finding it in a map, cutting it out, covering it."""

import math
from typing import Any, NamedTuple

import numpy as np

from edgenode.deid.pixels import views
from edgenode.deid.pixels.views import Grey
from edgenode.deid.pixels.writer import Box

_CORE = 0.25


class Line(NamedTuple):
    """A rectangle by its centre. `angle` is that of its long side, in degrees clockwise."""

    x: float
    y: float
    length: float
    height: float
    angle: float
    score: float = 0
    scale: float = 1
    """By how much the picture was resized when this was found."""

    @property
    def aspect(self) -> float:
        return self.length / self.height

    def moved(self, along: float, across: float = 0) -> "Line":
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        return self._replace(x=self.x + along * cos - across * sin, y=self.y + along * sin + across * cos)

    def turned(self) -> "Line":
        """The same rectangle, as a line that runs across this one."""
        return self._replace(length=self.height, height=self.length, angle=self.angle + 90)

    def offset_of(self, other: "Line") -> tuple[float, float]:
        """Returns where the other's centre lies from this one's, along and across this line."""
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        x, y = other.x - self.x, other.y - self.y
        return x * cos + y * sin, y * cos - x * sin

    def holds(self, other: "Line") -> bool:
        """Whether the other line is this one, or a part of it."""
        along, across = map(abs, self.offset_of(other))
        return (
            along + other.length / 2 <= self.length / 2 + 0.4 * self.height
            and across + other.height / 2 <= 0.8 * self.height
        )


def of_contour(contour: Any) -> Line:
    import cv2

    (x, y), (length, height), angle = cv2.minAreaRect(contour)
    if length < height:
        length, height, angle = height, length, angle + 90
    return Line(x, y, length + 1, height + 1, (angle + 45) % 180 - 45)


def in_map(probability: Grey, scale: float) -> list[Line]:
    """Returns the lines in the network's map of a picture that was resized by `scale`."""
    import cv2

    found = []
    cores = (probability > _CORE).astype(np.uint8)
    for contour in cv2.findContours(cores, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        x, y, length, height, angle, *_ = of_contour(contour)
        if height >= 2.5 and length >= 4:
            left, top, columns, rows = cv2.boundingRect(contour)
            inside = probability[top : top + rows, left : left + columns]
            # The network marks a line's core, shrunk by its area over its perimeter.
            rim = 1.5 * length * height / (length + height)
            size, score = ((length + rim) / scale, (height + rim) / scale), inside[inside > _CORE].mean()
            found.append(Line(x / scale, y / scale, *size, angle, float(score)))
    return found


def in_stroke_map(probability: Grey, scale: float) -> list[Line]:
    """Returns the patches in the stroke network's map, whose cells are four pixels wide."""
    import cv2

    found, cell = [], 4 / scale
    marked = (probability > 0.4).astype(np.uint8)
    for contour in cv2.findContours(marked, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        left, top, columns, rows = cv2.boundingRect(contour)
        inside = probability[top : top + rows, left : left + columns]
        x, y, length, height, angle, *_ = of_contour(contour)
        score = float((inside[inside > 0.4] ** 4).sum())
        size = (length + 1) * cell, (height + 1) * cell
        found.append(Line((x + 0.5) * cell, (y + 0.5) * cell, *size, angle, score, scale))
    return found


def cut_out(grey: Grey, line: Line, scale: float) -> Grey:
    """Returns the line's rectangle, turned level and resized."""
    import cv2

    size = max(8, round(line.length * scale)), max(8, round(line.height * scale))
    x, y = line.x, line.y
    if scale < 0.6:
        # Warping skips pixels, so a large line is averaged down first.
        reach = int(math.hypot(line.length, line.height) / 2) + 2
        left, top = (int(np.clip(c - reach, 0, n - 1)) for c, n in zip((x, y), grey.shape[::-1], strict=True))
        grey = views.resized(grey[top : top + 2 * reach, left : left + 2 * reach], scale)
        x, y, scale = (x - left + 0.5) * scale - 0.5, (y - top + 0.5) * scale - 0.5, 1
    matrix = cv2.getRotationMatrix2D((x, y), line.angle, scale)
    matrix[:, 2] += np.array([size[0] / 2 - x, size[1] / 2 - y])
    level = np.asarray(cv2.warpAffine(grey, matrix, size, borderMode=cv2.BORDER_REPLICATE), np.float32)
    # Beyond the frame, a letter that touches its edge would go on as a long bar.
    outside = np.isnan(cv2.warpAffine(grey, matrix, size, flags=cv2.INTER_NEAREST, borderValue=(np.nan,)))
    if outside.any() and not outside.all():
        level[outside] = np.median(level[outside])
    return level


def without(box: Box, hole: Box) -> list[Box]:
    """Returns what is left of a box when another is cut out of it."""
    left, right = max(box.x, hole.x), min(box.x + box.width, hole.x + hole.width)
    top, bottom = max(box.y, hole.y), min(box.y + box.height, hole.y + hole.height)
    if left >= right or top >= bottom:
        return [box]
    parts = (
        box._replace(height=top - box.y),
        box._replace(y=bottom, height=box.y + box.height - bottom),
        Box(box.x, top, left - box.x, bottom - top),
        Box(right, top, box.x + box.width - right, bottom - top),
    )
    return [part for part in parts if part.width and part.height]


def boxes_over(line: Line, shape: tuple[int, ...]) -> list[Box]:
    """Covers a line with upright boxes inside the frame: one, or a staircase for a slanted line."""
    cos, sin = abs(math.cos(math.radians(line.angle))), abs(math.sin(math.radians(line.angle)))
    steps = max(1, math.ceil(2 * line.length * min(cos, sin) / line.height))
    piece = line.length / steps
    half_width, half_height = (piece * cos + line.height * sin) / 2, (piece * sin + line.height * cos) / 2
    boxes = []
    for step in range(steps):
        x, y, *_ = line.moved((step + 0.5) * piece - line.length / 2)
        left, top = max(0, math.floor(x - half_width)), max(0, math.floor(y - half_height))
        right, bottom = (
            min(shape[1], math.ceil(x + half_width) + 1),
            min(shape[0], math.ceil(y + half_height) + 1),
        )
        if left < right and top < bottom:
            boxes.append(Box(left, top, right - left, bottom - top))
    return boxes
