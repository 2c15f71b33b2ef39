"""Reads overlay planes (PS3.3 C.9), which may hold an X-ray's side marker or a lesion's outline."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from edgenode.dicom import bulk
from edgenode.dicom.image import MAX_DECODED_FRAME_BYTES, Image
from edgenode.dicom.values import number_of, values_of

Mask = NDArray[np.bool_]

_GROUPS = [f"{group:04X}" for group in range(0x6000, 0x6020, 2)]
_ROWS, _COLUMNS, _FRAMES, _ORIGIN, _FIRST_FRAME = "0010", "0011", "0015", "0050", "0051"
_BIT_POSITION, _DATA = "0102", "3000"


def overlay_mask(image: Image, index: int) -> Mask | None:
    """The pixels of a frame that any overlay plane marks, or None if there are none."""
    mask = None
    for plane, top, left in _planes(image, index):
        if mask is None:
            mask = np.zeros((image.layout.rows, image.layout.columns), bool)
        # A plane may begin outside the image, and reach past it.
        plane = plane[max(-top, 0) :, max(-left, 0) :]
        covered = mask[max(top, 0) :, max(left, 0) :][: plane.shape[0], : plane.shape[1]]
        covered |= plane[: covered.shape[0], : covered.shape[1]]
    return mask if mask is not None and mask.any() else None


def _planes(image: Image, index: int) -> Iterator[tuple[Mask, int, int]]:
    """Each plane for this frame, with the row and column of its first pixel, counted from 0."""
    header = image.header
    for group in (group for group in _GROUPS if group + _ROWS in header):
        rows, columns, frames, first, bit = (
            int(number_of(header, group + element) or 0)
            for element in (_ROWS, _COLUMNS, _FRAMES, _FIRST_FRAME, _BIT_POSITION)
        )
        # A plane that says nothing of frames is for all of them (C.9.2.1.4).
        number = index - max(first - 1, 0) if frames or first else 0
        if rows <= 0 or columns <= 0 or not 0 <= number < max(frames, 1):
            continue
        if header.get(group + _DATA, {}).keys() - {"vr"}:
            plane = _separate(image, group + _DATA, (rows, columns), number)
        else:
            plane = image.unused_bit(index, bit)
        origin = [value for value in values_of(header, group + _ORIGIN) if isinstance(value, int)]
        top, left = origin if len(origin) == 2 else (1, 1)
        if plane is not None:
            yield plane, top - 1, left - 1


def _separate(image: Image, tag: str, shape: tuple[int, int], number: int) -> Mask | None:
    """One frame of Overlay Data. Its frames follow each other without padding."""
    size = shape[0] * shape[1]
    if size > MAX_DECODED_FRAME_BYTES or (number + 1) * size > 8 * MAX_DECODED_FRAME_BYTES:
        return None
    # Whole 16-bit words are read, since they may have to be swapped.
    data = bulk.binary_value(image.scanner, image.header[tag], -(-(number + 1) * size // 16) * 2)
    start, skipped = divmod(number * size, 8)
    if start >= len(data):
        return None
    bits = np.unpackbits(np.frombuffer(data, np.uint8)[start:], count=skipped + size, bitorder="little")
    return bits[skipped:].reshape(shape).astype(bool)
