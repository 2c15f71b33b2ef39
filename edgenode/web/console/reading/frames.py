"""Encodes one frame for the viewer: its stored values, and what is needed to display and measure them."""

import struct

import numpy as np

from edgenode.dicom import render
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Pixels
from edgenode.dicom.overlays import Mask, overlay_mask
from edgenode.dicom.values import first_text, number_of, values_of
from edgenode.model import canonical
from edgenode.model.canonical import Json

_CURVE_POINTS = 1024
# The patient's direction along each axis of the patient coordinate system, backwards and forwards.
_AXES = ("RL", "AP", "FH")
_OPPOSITE = str.maketrans("RLAPFH", "LRPAHF")


def encode_frame(image: Image, index: int) -> bytes:
    """Returns a 32-bit length, that many bytes of JSON, and then the pixel values in little endian."""
    image = image.as_encoded()
    header, mask = image.header, overlay_mask(image, index)
    colour = image.layout.samples > 1 or image.photometric == "PALETTE COLOR"
    if colour:
        pixels = np.asarray(render.render(image, index))
        shown = {
            "slope": 1,
            "intercept": 0,
            "window": (128, 256),
            "full_window": (128, 256),
            "function": "LINEAR",
        }
    else:
        pixels, shown = _grey(image, index)
    scales = _scales(header, index, image.layout.columns, image.layout.rows)
    is_hounsfield = first_text(header, "00080060") == "CT" and "LOCALIZER" not in values_of(
        header, "00080008"
    )
    rescale_type = first_text(render.for_frame(header, index, "00289145"), "00281054")
    info = shown | {
        "rows": image.layout.rows,
        "columns": image.layout.columns,
        "type": pixels.dtype.name,
        "colour": colour,
        "invert": not colour and render.is_inverted(header),
        "unit": "HU"
        if rescale_type == "HU" or (is_hounsfield and not rescale_type and "00281052" in header)
        else "",
        "scales": scales,
        "aspect": render.aspect(header, index),
        "overlay": None if mask is None else {"bright": render.BRIGHT, "runs": _runs(mask)},
        "sides": _sides(header, index),
        "lossy": first_text(header, "00282110") == "01",
        "frame_ms": number_of(header, "00181063"),
    }
    text = canonical.encode(info)
    text += b" " * (-len(text) % 4)  # A typed array must start at a multiple of its item size.
    return (
        struct.pack("<I", len(text))
        + text
        + pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes()
    )


def _grey(image: Image, index: int) -> tuple[Pixels, Json]:
    pixels, modality = image.pixels(index), render.modality_transform(image, index)
    slope, intercept = render.rescale(image.header, index)
    full = render.full_range(image, modality, pixels)
    if pixels.dtype.itemsize > 2 or values_of(image.header, "00283000"):
        with np.errstate(all="ignore"):
            pixels, slope, intercept = modality(pixels).astype(np.float32), 1, 0
    window = render.own_window(image.header, index)
    shown: Json = {"slope": slope, "intercept": intercept, "full_window": (full.center, full.width)}
    if not window and (table := render.voi_lut(image, index)):
        values = np.linspace(full.center - full.width / 2, full.center + full.width / 2, _CURVE_POINTS)
        shown["curve"] = np.rint(255 * table(values)).astype(int).tolist()
    window = window or full
    return pixels, shown | {"window": (window.center, window.width), "function": window.function}


def _runs(mask: Mask) -> list[int]:
    """The first marked pixel of each run, and the first one after it, counted along the rows."""
    return list(np.flatnonzero(np.diff(mask.ravel(), prepend=False, append=False)).tolist())


def _scales(header: Json, index: int, columns: int, rows: int) -> list[Json]:
    """Boxes inside which a pixel has a known height and width in millimetres."""
    if values_of(header, "00186011"):
        edges = ("00186018", "0018601A", "0018601C", "0018601E")
        return [
            {"box": [number_of(region, tag) or 0 for tag in edges], "spacing": size}
            for region, size in render.ultrasound_regions(header)
        ]
    spacing = render.spacing(render.for_frame(header, index, "00289110"), "00280030")
    at_detector = render.spacing(header, "00181164")
    # A projection is magnified, unless Pixel Spacing differs from the detector's, or says it was calibrated.
    uncalibrated = spacing in ([], at_detector) and not first_text(header, "00280A02")
    scale = {"box": [0, 0, columns, rows], "spacing": spacing or at_detector, "at_detector": uncalibrated}
    return [scale] if scale["spacing"] else []


def _sides(header: Json, index: int) -> list[str]:
    """The patient's direction at the left, top, right and bottom of the picture."""
    cosines = values_of(render.for_frame(header, index, "00209116"), "00200037")
    if len(cosines) == 6 and all(isinstance(value, int | float) for value in cosines):
        directions = [_direction(cosines[:3]), _direction(cosines[3:])]
    else:
        directions = [str(value or "") for value in values_of(header, "00200020")]
    if (
        len(directions) != 2
        or "".join(directions).strip("RLAPFH")
        or first_text(header, "00102210") == "QUADRUPED"
    ):
        return []
    return [*(direction.translate(_OPPOSITE) for direction in directions), *directions]


def _direction(cosines: list[float]) -> str:
    strongest = sorted(zip(cosines, _AXES, strict=True), key=lambda pair: -abs(pair[0]))
    return "".join(letters[cosine > 0] for cosine, letters in strongest if abs(cosine) > 0.25)
