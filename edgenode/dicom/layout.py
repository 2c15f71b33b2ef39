"""The shape of an image's pixel data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgenode.dicom.values import first_text, number_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDicom

Pixels = NDArray[Any]
"""One frame: rows by columns, and by samples if there are several."""

_FLOAT_TAGS = ("7FE00008", "7FE00009")


class Undecodable(BadDicom):
    """The instance is stored and can be sent as it is, but its pixels cannot be read here."""


@dataclass(frozen=True, slots=True)
class Layout:
    """The Image Pixel attributes that are needed to read a frame."""

    rows: int
    columns: int
    samples: int
    frames: int
    bits_allocated: int
    bits_stored: int
    high_bit: int
    signed: bool
    floating: bool
    planar: bool
    photometric: str

    @property
    def dtype(self) -> np.dtype[Any]:
        kind = "f" if self.floating else "i" if self.signed else "u"
        return np.dtype(f"<{kind}{max(1, self.bits_allocated // 8)}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.columns, self.samples)[: 3 if self.samples > 1 else 2]

    @property
    def frame_bits(self) -> int:
        return self.rows * self.columns * self.samples * self.bits_allocated


def layout_of(header: Json) -> Layout:
    """Reads and checks the layout. Raises `Undecodable` if no frame could be read with it."""

    def whole(tag: str, default: int = 0) -> int:
        return int(number_of(header, tag) or default)

    rows, columns = whole("00280010"), whole("00280011")
    samples, bits = whole("00280002", 1), whole("00280100")
    floating = any(tag in header for tag in _FLOAT_TAGS)
    if not (0 < rows < 1 << 16 and 0 < columns < 1 << 16 and 0 < samples <= 4):
        raise Undecodable("The image does not state its rows, columns and samples properly.")
    if bits not in ((32, 64) if floating else (1, 8, 16, 32, 64)):
        raise Undecodable("Pixels with {bits} bits allocated cannot be read.", bits=bits)
    stored = min(max(whole("00280101", bits), 1), bits)
    return Layout(
        rows=rows,
        columns=columns,
        samples=samples,
        frames=max(whole("00280008"), 1),
        bits_allocated=bits,
        bits_stored=stored,
        high_bit=min(max(whole("00280102"), stored - 1), bits - 1),
        signed=whole("00280103") == 1,
        floating=floating,
        planar=samples > 1 and whole("00280006") == 1,
        photometric=first_text(header, "00280004").upper() or ("RGB" if samples > 1 else "MONOCHROME2"),
    )
