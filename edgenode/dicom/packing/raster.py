"""How the samples of an image lie in its bytes."""

from dataclasses import dataclass
from enum import IntEnum


class Arrangement(IntEnum):
    """The order of the colour samples."""

    GREY = 0
    INTERLEAVED = 1  # R G B R G B ...
    PLANAR = 2  # all R, all G, all B
    SUBSAMPLED = 3  # Y Y Cb Cr ...


SAMPLES_PER_PIXEL = {
    Arrangement.GREY: 1,
    Arrangement.INTERLEAVED: 3,
    Arrangement.PLANAR: 3,
    Arrangement.SUBSAMPLED: 2,
}
SAMPLE_TYPES = ("u1", "i1", "<u2", "<i2", ">u2", ">i2")


@dataclass(frozen=True)
class Raster:
    """The layout of a row of pixels. `sample_type` is a numpy type string."""

    sample_type: str
    arrangement: Arrangement
    columns: int

    @property
    def row_bytes(self) -> int:
        return self.columns * SAMPLES_PER_PIXEL[self.arrangement] * int(self.sample_type[-1])
