"""Encodes one frame for the viewer: its stored values, and what is needed to display and measure them."""

import io
import struct
import zlib
from contextlib import suppress

import numpy as np
from PIL import Image as pillow
from pydicom.uid import JPEGBaseline8Bit

from edgenode.archive.retrieve import Opened
from edgenode.dicom import ecg, render, syntaxes
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Pixels
from edgenode.dicom.overlays import Mask, overlay_mask
from edgenode.dicom.structured_report import value_at
from edgenode.dicom.values import first_text, number_of, values_of
from edgenode.model import canonical, typed
from edgenode.model.canonical import Json

_CURVE_POINTS = 1024
_COLOUR: Json = {
    "type": "uint8",
    "colour": True,
    "invert": False,
    "slope": 1,
    "intercept": 0,
    "window": (128, 256),
    "full_window": (128, 256),
    "function": "LINEAR",
}
# The patient's direction along each axis of the patient coordinate system, backwards and forwards.
_AXES = ("RL", "AP", "FH")
_OPPOSITE = str.maketrans("RLAPFH", "LRPAHF")


def encode_frame(image: Image, index: int) -> bytes:
    """Returns a 32-bit length, that many bytes of JSON, and then the pixel values in little endian."""
    pixels, info = _decoded(image.as_encoded(), index)
    return record(info, pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes())


def pack_frame(opened: Opened, index: int) -> bytes:
    """Like `encode_frame`, but small: a JPEG goes as it is, and other pixels as deflated differences."""
    if opened.instance.sop_class in ecg.CLASSES:
        return _ecg_record(opened)
    image = opened.image().as_encoded()
    image.check_frame(index)
    if jpeg := _for_browser(image, index):
        info = _facts(image, index) | _COLOUR if image.layout.samples == 3 else _decoded(image, index)[1]
        if info["type"] == "uint8":
            ratio = info["ratio"] or image.layout.frame_bits / 8 / len(jpeg)
            return record(info | {"coding": "picture", "ratio": ratio}, jpeg)
    pixels, info = _decoded(image, index)
    # Differences of a scan have runs but no repeats, and looking for none is both quicker and smaller.
    packer = zlib.compressobj(4, strategy=zlib.Z_DEFAULT_STRATEGY if info["colour"] else zlib.Z_RLE)
    return record(info | {"coding": "differences"}, packer.compress(_differences(pixels)) + packer.flush())


def record(info: Json, data: bytes = b"") -> bytes:
    text = canonical.encode(info)
    text += b" " * (-len(text) % 4)  # A typed array must start at a multiple of its item size.
    return struct.pack("<I", len(text)) + text + data


def _differences(pixels: Pixels) -> bytes:
    """Each value less those above and to its left, plus the one above left, with the sign in its lowest bit.

    The lowest bytes of all come first, then the next. Arithmetic wraps around, and floats count as integers.
    """
    size = pixels.dtype.itemsize
    words = np.array(pixels, pixels.dtype.newbyteorder("<"), order="C").view(f"<i{size}")
    words[1:] -= words[:-1]
    words[:, 1:] -= words[:, :-1]
    return bytes(((words << 1) ^ (words >> (8 * size - 1))).view(np.uint8).reshape(-1, size).T.tobytes())


def _for_browser(image: Image, index: int) -> bytes | None:
    """The frame's own JPEG, if a browser will decode it to the same picture as this node does."""
    layout = image.layout
    if image.syntax != JPEGBaseline8Bit or (layout.bits_allocated, layout.bits_stored, layout.signed) != (
        8,
        8,
        False,
    ):
        return None
    if layout.photometric not in ("YBR_FULL_422", "YBR_FULL", "MONOCHROME1", "MONOCHROME2"):
        return None
    data = b"".join(image.stored(index))
    with (
        suppress(OSError, pillow.DecompressionBombError),
        pillow.open(io.BytesIO(data), formats=["JPEG"]) as head,
    ):
        fits = (*head.size, len(head.getbands())) == (layout.columns, layout.rows, layout.samples)
        # A browser would turn it by its EXIF, and show half of one that is cut short.
        return data if fits and "exif" not in head.info and b"\xff\xd9" in data[-4:] else None
    return None


def _ecg_record(opened: Opened) -> bytes:
    sheet, size = ecg.draw(opened.scanner, opened.header), 1 / ecg.PIXELS_PER_MM
    info = _COLOUR | {
        "rows": sheet.height,
        "columns": sheet.width,
        "aspect": 1,
        "sides": [],
        "scales": [{"box": [0, 0, *sheet.size], "spacing": [size, size]}],
        "paper": {"mm_per_second": ecg.MM_PER_SECOND, "mm_per_millivolt": ecg.MM_PER_MILLIVOLT},
        "coding": "picture",
    }
    return record(info, render.encode(sheet, "image/png"))


def _decoded(image: Image, index: int) -> tuple[Pixels, Json]:
    if image.layout.samples > 1 or image.photometric == "PALETTE COLOR":
        return np.asarray(render.render(image, index)), _facts(image, index) | _COLOUR
    pixels, shown = _grey(image, index)
    kind = {"type": pixels.dtype.name, "colour": False, "invert": render.is_inverted(image.header)}
    return pixels, _facts(image, index) | shown | kind


def _facts(image: Image, index: int) -> Json:
    header, mask = image.header, overlay_mask(image, index)
    is_hounsfield = first_text(header, "00080060") == "CT" and "LOCALIZER" not in values_of(
        header, "00080008"
    )
    rescale_type = first_text(render.for_frame(header, index, "00289145"), "00281054")
    stated, ratios = first_text(header, "00282110"), map(typed.number, values_of(header, "00282112"))
    laterality = first_text(render.for_frame(header, index, "00209071"), "00209072")
    place, normal = position_of(header, index), normal_of(header, index)
    return {
        "rows": image.layout.rows,
        "columns": image.layout.columns,
        "unit": "HU"
        if rescale_type == "HU" or (is_hounsfield and not rescale_type and "00281052" in header)
        else "",
        "scales": _scales(header, index, image.layout.columns, image.layout.rows),
        "aspect": render.aspect(header, index),
        "overlay": None if mask is None else {"bright": render.BRIGHT, "runs": _runs(mask)},
        "sides": _sides(header, index),
        "lossy": stated == "01"
        or image.syntax in (syntaxes.LOSSY_JPEG if stated == "00" else syntaxes.LOSSY),
        # Each of several compressions is stated against the uncompressed size.
        "ratio": max((one for one in ratios if one and one > 1), default=None),
        "frame_ms": number_of(header, "00181063"),
        "laterality": laterality or first_text(header, "00200062") or first_text(header, "00200060"),
        "view": first_text(header, "00185101") or value_at(header, "ViewCodeSequence.CodeMeaning"),
        "position": float(np.dot(place, normal)) if place and normal else number_of(header, "00201041"),
        "thickness": number_of(render.for_frame(header, index, "00289110"), "00180050"),
    }


def position_of(header: Json, index: int) -> list[float] | None:
    """Where in the patient the frame's first pixel is, in millimetres."""
    return _numbers(render.for_frame(header, index, "00209113"), "00200032", 3)


def normal_of(header: Json, index: int) -> list[float] | None:
    """The direction across the frame, towards the patient's left, back or head."""
    if not (cosines := _numbers(render.for_frame(header, index, "00209116"), "00200037", 6)):
        return None
    normal = np.cross(cosines[:3], cosines[3:])
    return [float(one) for one in normal * np.sign(max(normal, key=abs))]


def _numbers(item: Json, tag: str, count: int) -> list[float] | None:
    numbers = [
        float(one) for one in map(typed.number, values_of(item, tag)) if one is not None and abs(one) < 1e9
    ]
    return numbers if len(numbers) == len(values_of(item, tag)) == count else None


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
