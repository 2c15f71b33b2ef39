"""The one way from a frame to a picture, for DICOMweb, previews and the viewer.

It follows PS3.3 C.11 and C.9: modality transform, VOI, polarity, overlays, and then the shape of the pixels.
"""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image as pillow
from pydicom import Dataset
from pydicom.pixels.processing import apply_color_lut, convert_color_space

from edgenode.dicom import bulk
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Pixels, Undecodable
from edgenode.dicom.overlays import overlay_mask
from edgenode.dicom.values import first_text, number_of, values_of
from edgenode.model import typed
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall

MAX_PICTURE_SIDE = 8192
PICTURE_TYPES = {"image/jpeg": "JPEG", "image/png": "PNG", "image/gif": "GIF"}
BRIGHT = 200
"""An overlay is white, except on pixels brighter than this, where it is black."""
_MAX_ASPECT = 16
_CENTIMETRES = 3
# In angiography a Modality LUT only undoes the logarithm, for subtraction (C.8.7.1.1.2).
_ANGIOGRAPHY = ("1.2.840.10008.5.1.4.1.1.12.1", "1.2.840.10008.5.1.4.1.1.12.2")
_MAX_LUT_BYTES = 1 << 18
_BAND_PIXELS = 1 << 20
_PER_FRAME_GROUPS, _SHARED_GROUPS = "52009230", "52009229"
_PALETTE_TAGS = (0x00281201, 0x00281202, 0x00281203, 0x00281221, 0x00281222, 0x00281223)

_Transform = Callable[[Pixels], Pixels]
Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Window:
    center: float
    width: float
    function: str = "LINEAR"

    def __post_init__(self) -> None:
        if self.function not in ("LINEAR", "LINEAR_EXACT", "SIGMOID"):
            raise BadCall("A window's function is linear, linear-exact or sigmoid.")
        if not (math.isfinite(self.center) and 0 < self.width < math.inf):
            raise BadCall("A window needs a finite center and a width above 0.")

    def brightness(self, values: Pixels) -> Pixels:
        """From 0 for black to 1 for white."""
        center, width = self.center, self.width
        if self.function == "SIGMOID":
            return 0.5 + np.tanh(2 * (values - center) / width) / 2
        if self.function == "LINEAR" and width >= 1:
            center, width = center - 0.5, width - 1
        if not width:
            return (values > center).astype(float)
        return np.clip((values - center) / width + 0.5, 0, 1)


def picture(
    image: Image, index: int = 0, window: Window | None = None, region: Box | None = None
) -> pillow.Image:
    """The frame as a person should see it, with its overlays and in proportion. `region` is for `crop`."""
    image = image.as_encoded()
    shown = render(image, index, window)
    if (mask := overlay_mask(image, index)) is not None:
        pixels = np.array(shown)
        is_bright = pixels[mask].reshape(mask.sum(), -1).mean(1) > BRIGHT
        pixels[mask] = np.where(is_bright, 0, 255).reshape(-1, *[1] * (pixels.ndim - 2))
        shown = pillow.fromarray(pixels)
    return _in_proportion(crop(shown, region) if region else shown, aspect(image.header, index))


def render(image: Image, index: int = 0, window: Window | None = None) -> pillow.Image:
    """Each pixel as 8-bit grey or RGB, with no overlays. `window` replaces the image's own VOI."""
    pixels = image.pixels(index)
    if image.layout.samples >= 3:
        return pillow.fromarray(np.ascontiguousarray(_rgb(image, pixels)))
    if image.layout.samples == 2:
        raise Undecodable("An image with two samples for each pixel has no picture.")
    if image.photometric == "PALETTE COLOR":
        return pillow.fromarray(_palette(image, pixels))
    modality = modality_transform(image, index)
    window = window or own_window(image.header, index)
    voi = (
        window.brightness
        if window
        else voi_lut(image, index) or full_range(image, modality, pixels).brightness
    )

    def grey(stored: Pixels) -> Pixels:
        with np.errstate(all="ignore"):
            level = np.nan_to_num(voi(modality(stored)))
        return np.asarray(np.rint(255 * (1 - level if is_inverted(image.header) else level)), np.uint8)

    return pillow.fromarray(_mapped(grey, pixels))


def crop(shown: pillow.Image, box: Box) -> pillow.Image:
    """Cuts out left, top, right and bottom. Edges in the wrong order flip the picture."""
    left, right = sorted(min(max(round(edge), 0), shown.width) for edge in box[::2])
    top, bottom = sorted(min(max(round(edge), 0), shown.height) for edge in box[1::2])
    if left == right or top == bottom:
        raise BadCall(
            "The region holds nothing of the frame, which is {width} by {height}.",
            width=shown.width,
            height=shown.height,
        )
    shown = shown.crop((left, top, right, bottom))
    if box[0] > box[2]:
        shown = shown.transpose(pillow.Transpose.FLIP_LEFT_RIGHT)
    return shown.transpose(pillow.Transpose.FLIP_TOP_BOTTOM) if box[1] > box[3] else shown


def fit(shown: pillow.Image, width: int | None, height: int | None) -> pillow.Image:
    """Scales to the largest size within the bounds that keeps the proportions."""
    bounds = [
        (bound, side) for bound, side in zip((width, height), shown.size, strict=True) if bound is not None
    ]
    if not bounds:
        return shown
    if not all(0 < bound <= MAX_PICTURE_SIDE for bound, _ in bounds):
        raise BadCall("A picture's width and height are from 1 to {limit}.", limit=MAX_PICTURE_SIDE)
    scale = min(*(bound / side for bound, side in bounds), MAX_PICTURE_SIDE / max(shown.size))
    size = (max(1, round(shown.width * scale)), max(1, round(shown.height * scale)))
    return shown.resize(size, pillow.Resampling.LANCZOS, reducing_gap=3)


def encode(shown: pillow.Image, media_type: str = "image/jpeg", quality: int = 90) -> bytes:
    result = io.BytesIO()
    try:
        shown.save(result, PICTURE_TYPES[media_type], quality=quality, compress_level=3)
    except (OSError, ValueError) as error:
        raise Undecodable(
            "The picture cannot be written as {media_type} ({error}).", media_type=media_type, error=error
        ) from None
    return result.getvalue()


def for_frame(header: Json, index: int, macro: str) -> Json:
    """The item of a functional group that applies to a frame; the header itself in classic images."""
    for groups in (values_of(header, _PER_FRAME_GROUPS)[index:], values_of(header, _SHARED_GROUPS)):
        if groups and isinstance(groups[0], dict) and (item := _first_item(groups[0], macro)):
            return item
    return header


def own_window(header: Json, index: int) -> Window | None:
    source = for_frame(header, index, "00289132")
    center, width = number_of(source, "00281050"), number_of(source, "00281051")
    if center is None or width is None or width <= 0:
        return None
    function = first_text(source, "00281056")
    return Window(center, width, function if function in ("LINEAR_EXACT", "SIGMOID") else "LINEAR")


def rescale(header: Json, index: int) -> tuple[float, float]:
    """Slope and intercept."""
    source = for_frame(header, index, "00289145")
    return number_of(source, "00281053") or 1.0, number_of(source, "00281052") or 0.0


def spacing(item: Json, tag: str) -> list[float]:
    """A pixel's height and width from this attribute, or [] unless it has two positive numbers."""
    pair = [typed.number(value) for value in values_of(item, tag)]
    return (
        [float(one) for one in pair if one] if len(pair) == 2 and all(one and one > 0 for one in pair) else []
    )


def ultrasound_regions(header: Json) -> list[tuple[Json, list[float]]]:
    """Each region that shows anatomy, with a pixel's height and width there in millimetres."""
    regions = (one for one in values_of(header, "00186011") if isinstance(one, dict))
    found = (
        (region, [10 * abs(number_of(region, tag) or 0) for tag in ("0018602E", "0018602C")])
        for region in regions
        if number_of(region, "00186024") == number_of(region, "00186026") == _CENTIMETRES
    )
    return [(region, size) for region, size in found if all(size)]


def aspect(header: Json, index: int) -> float:
    """A pixel's height over its width (C.7.6.3.1.7)."""
    sizes = (
        *(size for _, size in ultrasound_regions(header)[:1]),
        spacing(for_frame(header, index, "00289110"), "00280030"),
        # Imager Pixel Spacing, Nominal Scanned Pixel Spacing and Pixel Aspect Ratio.
        *(spacing(header, tag) for tag in ("00181164", "00182010", "00280034")),
    )
    height, width = next(filter(None, sizes), (1, 1))
    return height / width if 1 / _MAX_ASPECT <= height / width <= _MAX_ASPECT else 1.0


def is_inverted(header: Json) -> bool:
    return (
        first_text(header, "00280004").upper() == "MONOCHROME1" or first_text(header, "20500020") == "INVERSE"
    )


def modality_transform(image: Image, index: int) -> _Transform:
    """From stored values to the modality's own, such as Hounsfield units."""
    is_shown_raw = first_text(image.header, "00080016") in _ANGIOGRAPHY
    if not is_shown_raw and (
        table := _lut(image, _first_item(image.header, "00283000"), image.layout.signed)
    ):
        return table[0]
    slope, intercept = rescale(image.header, index)
    return lambda stored: stored.astype(np.float64) * slope + intercept


def voi_lut(image: Image, index: int) -> _Transform | None:
    item = _first_item(for_frame(image.header, index, "00289132"), "00283010")
    table = _lut(image, item, image.layout.signed or rescale(image.header, index)[1] < 0)
    if table is None:
        return None
    lookup, white = table
    return lambda values: lookup(values) / white


def _lut(image: Image, item: Json, signed: bool) -> tuple[_Transform, int] | None:
    """The table as a function, and its greatest possible output."""
    descriptor, attribute = values_of(item, "00283002"), item.get("00283006", {})
    numbers = attribute.get("Value", [])
    if len(descriptor) != 3 or not all(isinstance(number, int) for number in descriptor + numbers):
        return None
    count, first, bits = descriptor[0] % 65536 or 65536, descriptor[1] % 65536, descriptor[2]
    if signed and first >= 32768:
        first -= 65536
    if numbers:
        table = np.array(numbers) % 65536
    else:
        data = bulk.binary_value(image.scanner, attribute, _MAX_LUT_BYTES)
        packed = bits <= 8 and len(data) < 2 * count
        table = np.frombuffer(data, "u1" if packed else "<u2", len(data) // (1 if packed else 2))
    table = table[:count].astype(np.float64)
    if not len(table):
        return None

    def lookup(values: Pixels) -> Pixels:
        positions = np.nan_to_num(values.astype(np.float64) - first)
        return np.asarray(table[np.clip(positions, 0, len(table) - 1).astype(np.intp)])

    # Many tables declare 16 bits and hold 12, and some the reverse. One bit to spare may be meant, unless
    # the table ends exactly at the top of the smaller depth.
    bits, used = min(max(bits, 1), 16), max(int(table.max()).bit_length(), 1)
    is_meant = used == bits or (used == bits - 1 and table.max() < (1 << used) - 1)
    return lookup, (1 << (bits if is_meant else max(used, min(bits, 8)))) - 1


def full_range(image: Image, modality: _Transform, pixels: Pixels) -> Window:
    """The window from the least value to the greatest, without the padding around the image (C.7.5.1.1.2)."""
    stored = np.unique(pixels)
    if padding := [
        value
        for tag in ("00280120", "00280121")
        for value in values_of(image.header, tag)[:1]
        if isinstance(value, int)
    ]:
        inside = stored[(stored < min(padding)) | (stored > max(padding))]
        stored = inside if len(inside) > 1 else stored
    with np.errstate(all="ignore"):
        values = modality(stored)
    values = values[np.abs(values) < 1e300]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0, 0)
    return Window((low + high) / 2, high - low, "LINEAR_EXACT") if high > low else Window(0.5, 1)


def _in_proportion(shown: pillow.Image, ratio: float) -> pillow.Image:
    """Makes the pixels square by stretching one side, so that no detail is lost."""
    width, height = shown.width / min(ratio, 1), shown.height * max(ratio, 1)
    scale = min(1, max(MAX_PICTURE_SIDE, *shown.size) / max(width, height))
    size = max(1, round(width * scale)), max(1, round(height * scale))
    return shown if abs(ratio - 1) < 0.005 else shown.resize(size, pillow.Resampling.BILINEAR)


def _mapped(transform: _Transform, pixels: Pixels) -> Pixels:
    """Applies a transform to each value, without ever holding the frame as floating point."""
    if pixels.dtype.itemsize <= 2:
        unsigned = np.dtype(f"u{pixels.dtype.itemsize}")
        table = transform(np.arange(1 << 8 * unsigned.itemsize, dtype=unsigned).view(pixels.dtype))
        return _in_bands(lambda band: table[band.view(unsigned)], pixels)
    return _in_bands(transform, pixels)


def _in_bands(transform: _Transform, pixels: Pixels) -> Pixels:
    rows = max(1, _BAND_PIXELS // pixels.shape[1])
    return np.concatenate([transform(pixels[top : top + rows]) for top in range(0, len(pixels), rows)])


def _rgb(image: Image, pixels: Pixels) -> Pixels:
    bits = image.layout.bits_stored
    if image.layout.floating or image.photometric not in ("RGB", "YBR_FULL", "YBR_PARTIAL_422"):
        raise Undecodable(
            "Colour in {photometric} cannot be rendered.", photometric=repr(image.photometric[:16])
        )
    pixels = (pixels[..., :3] >> max(bits - 8, 0)).astype(np.uint8) * np.uint8(255 // (2 ** min(bits, 8) - 1))
    if image.photometric == "RGB":
        return pixels
    if image.photometric == "YBR_PARTIAL_422":
        pixels = _in_bands(_to_full_range, pixels)
    return _in_bands(lambda band: convert_color_space(band, "YBR_FULL", "RGB"), pixels)


def _to_full_range(band: Pixels) -> Pixels:
    full = (band - np.array([16, 128, 128])) * [255 / 219, 255 / 224, 255 / 224] + [0, 128, 128]
    return np.asarray(np.clip(np.rint(full), 0, 255), np.uint8)


def _palette(image: Image, pixels: Pixels) -> Pixels:
    tables = Dataset()
    tables.set_original_encoding(False, True)
    for tag in _PALETTE_TAGS:
        if attribute := image.header.get(f"{tag:08X}"):
            tables.add_new(tag, "OW", bulk.binary_value(image.scanner, attribute, _MAX_LUT_BYTES))
    try:
        count, first, bits = values_of(image.header, "00281101")
        tables.add_new(0x00281101, "US", [count % 65536, 0, bits])
        table = apply_color_lut(np.arange(count % 65536 or 65536), tables)
        # Sixteen-bit entries sometimes hold eight-bit values.
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        return _mapped(lambda stored: table[np.clip(stored.astype(int) - first, 0, len(table) - 1)], pixels)
    except (ValueError, TypeError, AttributeError, IndexError, ArithmeticError, RecursionError):
        raise Undecodable("The image's colour palette is missing or damaged.") from None


def _first_item(data_set: Json, tag: str) -> Json:
    items: list[Any] = values_of(data_set, tag)
    return items[0] if items and isinstance(items[0], dict) else {}
