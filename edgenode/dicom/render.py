"""Makes a picture of a frame, by the pipeline of PS3.3 C.11: modality transform, VOI, then polarity."""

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
from edgenode.dicom.values import first_text, number_of, values_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall

MAX_PICTURE_SIDE = 8192
PICTURE_TYPES = {"image/jpeg": "JPEG", "image/png": "PNG", "image/gif": "GIF"}
_MAX_LUT_BYTES = 1 << 18
_BAND_PIXELS = 1 << 20
_PER_FRAME_GROUPS, _SHARED_GROUPS = "52009230", "52009229"
_PALETTE_TAGS = (0x00281201, 0x00281202, 0x00281203, 0x00281221, 0x00281222, 0x00281223)

_Transform = Callable[[Pixels], Pixels]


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


def render(image: Image, index: int = 0, window: Window | None = None) -> pillow.Image:
    """The frame at its own size, as 8-bit grey or RGB. `window` replaces the image's own VOI."""
    pixels = image.pixels(index)
    if image.layout.samples >= 3:
        return pillow.fromarray(np.ascontiguousarray(_rgb(image, pixels)))
    if image.layout.samples == 2:
        raise Undecodable("An image with two samples for each pixel has no picture.")
    if image.photometric == "PALETTE COLOR":
        return pillow.fromarray(_palette(image, pixels))
    modality = modality_transform(image, index)
    window = window or own_window(image.header, index)
    voi = window.brightness if window else voi_lut(image, index) or full_range(modality, pixels).brightness

    def grey(stored: Pixels) -> Pixels:
        with np.errstate(all="ignore"):
            level = np.nan_to_num(voi(modality(stored)))
        return np.asarray(np.rint(255 * (1 - level if is_inverted(image.header) else level)), np.uint8)

    return pillow.fromarray(_mapped(grey, pixels))


def crop(picture: pillow.Image, box: tuple[float, float, float, float]) -> pillow.Image:
    """Cuts out left, top, right and bottom. Edges in the wrong order flip the picture."""
    left, right = sorted(min(max(round(edge), 0), picture.width) for edge in box[::2])
    top, bottom = sorted(min(max(round(edge), 0), picture.height) for edge in box[1::2])
    if left == right or top == bottom:
        raise BadCall(
            "The region holds nothing of the frame, which is {width} by {height}.",
            width=picture.width,
            height=picture.height,
        )
    picture = picture.crop((left, top, right, bottom))
    if box[0] > box[2]:
        picture = picture.transpose(pillow.Transpose.FLIP_LEFT_RIGHT)
    return picture.transpose(pillow.Transpose.FLIP_TOP_BOTTOM) if box[1] > box[3] else picture


def fit(picture: pillow.Image, width: int | None, height: int | None) -> pillow.Image:
    """Scales to the largest size within the bounds that keeps the proportions."""
    bounds = [
        (bound, side) for bound, side in zip((width, height), picture.size, strict=True) if bound is not None
    ]
    if not bounds:
        return picture
    if not all(0 < bound <= MAX_PICTURE_SIDE for bound, _ in bounds):
        raise BadCall("A picture's width and height are from 1 to {limit}.", limit=MAX_PICTURE_SIDE)
    scale = min(*(bound / side for bound, side in bounds), MAX_PICTURE_SIDE / max(picture.size))
    size = (max(1, round(picture.width * scale)), max(1, round(picture.height * scale)))
    return picture.resize(size, pillow.Resampling.LANCZOS, reducing_gap=3)


def encode(picture: pillow.Image, media_type: str = "image/jpeg", quality: int = 90) -> bytes:
    result = io.BytesIO()
    try:
        picture.save(result, PICTURE_TYPES[media_type], quality=quality, compress_level=3)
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


def is_inverted(header: Json) -> bool:
    return (
        first_text(header, "00280004").upper() == "MONOCHROME1" or first_text(header, "20500020") == "INVERSE"
    )


def modality_transform(image: Image, index: int) -> _Transform:
    """From stored values to the modality's own, such as Hounsfield units."""
    if table := _lut(image, _first_item(image.header, "00283000"), image.layout.signed):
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

    return lookup, max((1 << min(max(bits, 1), 16)) - 1, int(table.max()))


def full_range(modality: _Transform, pixels: Pixels) -> Window:
    with np.errstate(all="ignore"):
        values = modality(np.unique(pixels))
    values = values[np.abs(values) < 1e300]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0, 0)
    return Window((low + high) / 2, high - low, "LINEAR_EXACT") if high > low else Window(0.5, 1)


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
