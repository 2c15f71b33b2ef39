"""Decides whether a scan may show the head. It is cleared only if its words, length and pixels all agree."""

from collections.abc import Iterable

import numpy as np

from edgenode.deid.attributes.elements import Tree, walk
from edgenode.deid.attributes.rules import tags
from edgenode.deid.attributes.words import vocabulary, words_of
from edgenode.deid.pixels import models, triage, views
from edgenode.dicom.image import Image
from edgenode.dicom.render import for_frame, modality_transform
from edgenode.dicom.values import values_of
from edgenode.model.canonical import Json

_PLACES = tags(
    """BodyPartExamined StudyDescription SeriesDescription ProtocolName CodeMeaning ROIName SegmentLabel
    PerformedProcedureStepDescription RequestedProcedureDescription"""
)
# The functional group and the attribute.
_SPACING, _ORIENTATION, _POSITION = (
    ("00289110", "00280030"),
    ("00209116", "00200037"),
    ("00209113", "00200032"),
)
# In millimetres: the longest scan of one part of the trunk, and of all of it; the widest head with its rest.
_PART, _TRUNK, _HEAD_WIDTH = 500, 750, 265
_AIR_HU, _BONE_HU = -400, 250


def by_words(tree: Tree) -> bool:
    """True unless the header names another part of the body, nothing of the head, and no unknown script."""
    words = _words(tree)
    if _has_any(words, "head", "head_foreign") or not _has_any(words, "body", "body_foreign"):
        return True
    foreign = {word for word in words if not word.isascii()}
    return bool(foreign) and not _has_any(foreign, "body_foreign")


def by_length(tree: Tree, headers: Iterable[Json]) -> bool:
    """Whether a series is too long, from head to foot, for the part that its header names."""
    levels = [level for header in headers for level in levels_of(header)]
    is_trunk = any("abd" in word or word.startswith("pelv") for word in _words(tree))
    return bool(levels) and max(levels) - min(levels) > (_TRUNK if is_trunk else _PART)


def levels_of(header: Json) -> list[float]:
    """Returns where the corners of an object's frames lie on the patient's long axis."""
    levels = []
    size = [next(iter(values_of(header, tag)), 0) for tag in ("00280011", "00280010")]
    for index in range(max(len(values_of(header, "52009230")), 1)):
        position, ways = _numbers(header, index, _POSITION, 3), _numbers(header, index, _ORIENTATION, 6)
        spacing = _numbers(header, index, _SPACING, 2)
        levels += position[2:]
        if position and ways and spacing and all(isinstance(side, int) for side in size):
            levels.append(position[2] + ways[2] * spacing[1] * size[0] + ways[5] * spacing[0] * size[1])
    return levels


def by_pixels(tree: Tree, image: Image) -> bool:
    """Whether any frame shows a body of a head's size with air around it. A small child's trunk does too."""
    if triage.is_computed(tree) or not models.available():
        return False
    is_limb = _has_any(_words(tree), "limbs")
    frames = image.layout.frames
    return any(_frame_shows_head(image, index, is_limb) for index in range(0, frames, frames // 60 + 1))


def _frame_shows_head(image: Image, index: int, is_limb: bool) -> bool:
    spacing = _numbers(image.header, index, _SPACING, 2)
    if not spacing or not 0.05 < min(spacing) <= max(spacing) < 20 or image.layout.samples > 1:
        return False
    values = modality_transform(image, index)(image.pixels(index)).astype(np.float32)
    grey, is_ct = _in_two_mm(values, spacing), values_of(image.header, "00080060") == ["CT"]
    is_tissue = grey > (
        _AIR_HU if is_ct else 0.15 * grey[grey > grey.mean()].mean() if np.ptp(grey) else np.inf
    )
    body = _largest(is_tissue)
    rows, columns = np.nonzero(body)
    if not rows.size:
        return False
    sizes = sorted(2 * int(np.ptp(side)) for side in (rows, columns))
    ways = _numbers(image.header, index, _ORIENTATION, 6)
    if ways and max(abs(ways[2]), abs(ways[5])) > 0.7:
        # Seen from the side or the front, the trunk and the limbs run out of the picture at the top.
        upright = (body.T, ways[2]) if abs(ways[2]) > abs(ways[5]) else (body, ways[5])
        top = upright[0][::-1] if upright[1] > 0 else upright[0]
        crown = top[int(top.any(axis=1).argmax()) :][:50].sum(axis=1).max()
        return bool(top[:2].sum() < crown and (130 if is_limb else 80) < 2 * crown < _HEAD_WIDTH)
    if is_ct and _has_skull(grey):
        return True
    if sizes[1] > _HEAD_WIDTH or np.concatenate([body[0], body[-1], body[:, 0], body[:, -1]]).mean() > 0.4:
        return False
    # A limb is as narrow as a head, but holds no air.
    holds_air = is_ct and (body & ~is_tissue).sum() > 15
    if not holds_air and body.sum() < 0.6 * is_tissue.sum():
        return False  # One of two legs.
    return bool(holds_air or (sizes[0] > 135 and sizes[1] > 165)) if is_limb else sizes[0] > 60


def _has_skull(grey: views.Grey) -> bool:
    """Whether a closed ring of bone holds a brain's area of soft tissue."""
    bone = grey > _BONE_HU
    inside = _largest(bone, smooth=False) & ~bone
    return bool(1500 < inside.sum() < 8000 and (np.abs(grey[inside] - 30) < 60).mean() > 0.7)


def _largest(marked: "np.ndarray", *, smooth: bool = True) -> "np.ndarray":
    """Returns the largest connected area, with its holes filled. Smoothing cuts off the couch."""
    import cv2

    picture = marked.astype(np.uint8)
    if smooth:
        picture = np.asarray(cv2.morphologyEx(picture, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)), np.uint8)
    outlines = cv2.findContours(picture, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    filled = np.zeros_like(picture)
    if outlines:
        cv2.drawContours(filled, [max(outlines, key=cv2.contourArea)], 0, 1, cv2.FILLED)
    return filled > 0


def _in_two_mm(values: views.Grey, spacing: list[float]) -> views.Grey:
    import cv2

    size = [min(max(round(side * mm / 2), 1), 1500) for side, mm in zip(values.shape, spacing, strict=True)]
    return np.asarray(cv2.resize(values, size[::-1], interpolation=cv2.INTER_AREA), np.float32)


def _numbers(header: Json, index: int, place: tuple[str, str], count: int) -> list[float]:
    found = values_of(for_frame(header, index, place[0]), place[1])
    return found if len(found) == count and all(isinstance(one, int | float) for one in found) else []


def _words(tree: Tree) -> set[str]:
    return {word for tag, value, _ in walk(tree) if tag in _PLACES for word in words_of(value.text)}


def _has_any(words: set[str], *sections: str) -> bool:
    """Whether any word is listed. In scripts other than Latin, a listed stem may be any part of a word."""
    listed = vocabulary(*sections)
    foreign = " ".join(word for word in words if not word.isascii())
    stems = (words_of(stem) for stem in listed if foreign and not stem.isascii())
    return not listed.isdisjoint(words) or any(all(part in foreign for part in stem) for stem in stems)
