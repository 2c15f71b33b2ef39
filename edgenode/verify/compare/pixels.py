"""Finds the pixels in which two images differ, one frame at a time."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from edgenode.dicom.image import Image
from edgenode.dicom.layout import Pixels, Undecodable
from edgenode.model.message import message
from edgenode.verify.compare.findings import Finding, Pixel

MAX_PIXELS_SHOWN = 10
MAX_FRAMES_SHOWN = 100


def differences(left: Image, right: Image) -> Iterator[Finding]:
    """Compares stored values. Raises `Undecodable` if the bytes differ and cannot be decoded."""
    a, b = left.layout, right.layout
    if (a.frames, a.shape) != (b.frames, b.shape):
        first, second = (" x ".join(map(str, (layout.frames, *layout.shape))) for layout in (a, b))
        yield Finding(
            kind="pixels",
            message=message("the images' sizes differ: {first} against {second}", first=first, second=second),
        )
        return
    same_encoding = left.compressed == right.compressed and replace(a, photometric=b.photometric) == b
    differing = 0
    for index in range(a.frames):
        if same_encoding and _stored_digest(left, index) == _stored_digest(right, index):
            continue
        if finding := _frame_difference(index + 1, left.pixels(index), right.pixels(index)):
            differing += 1
            if differing <= MAX_FRAMES_SHOWN:
                yield finding
    if differing > MAX_FRAMES_SHOWN:
        yield Finding(
            kind="pixels", message=message("{count} more frames differ", count=differing - MAX_FRAMES_SHOWN)
        )


def _stored_digest(image: Image, index: int) -> bytes:
    hasher = hashlib.sha256()
    for chunk in image.stored(index):
        hasher.update(chunk)
    return hasher.digest()


def _frame_difference(frame: int, a: Pixels, b: Pixels) -> Finding | None:
    if a.shape != b.shape:
        raise Undecodable("The frames do not have the size that their header states.")
    a, b = np.atleast_3d(a), np.atleast_3d(b)
    unequal = a != b
    if a.dtype.kind == b.dtype.kind == "f":
        unequal &= ~(np.isnan(a) & np.isnan(b))
    mask = np.asarray(unequal.any(axis=2))
    if not (count := int(mask.sum())):
        return None
    rows = np.flatnonzero(mask.any(axis=1))[:MAX_PIXELS_SHOWN]
    places = [(int(r), int(c)) for r in rows for c in np.flatnonzero(mask[r])[:MAX_PIXELS_SHOWN]]
    largest = np.abs(a[unequal].astype(float) - b[unequal]).max()
    return Finding(
        kind="pixels",
        frame=frame,
        pixels=[Pixel(*place, _samples(a[place]), _samples(b[place])) for place in places[:MAX_PIXELS_SHOWN]],
        message=message(
            "{count} of {total} pixels differ, by up to {largest}",
            count=count,
            total=mask.size,
            largest=f"{largest:g}",
        ),
    )


def _samples(pixel: Pixels) -> list[float]:
    """Returns a pixel's samples as finite numbers, since JSON has no NaN or infinity."""
    samples: list[float] = np.nan_to_num(pixel).tolist()
    return samples
