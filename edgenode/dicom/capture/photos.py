"""Reads a photo: upright, with no EXIF or location, and not compressed again where that can be avoided."""

import io
import re
import struct
import subprocess
import warnings
from contextlib import suppress
from datetime import datetime

import numpy as np
import pi_heif
from PIL import ExifTags, ImageCms, ImageOps, JpegImagePlugin
from PIL import Image as pillow
from pydicom.uid import JPEGBaseline8Bit

from edgenode.dicom import syntaxes
from edgenode.dicom.building import data_set
from edgenode.dicom.capture.content import Content
from edgenode.dicom.image import MAX_DECODED_FRAME_BYTES
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDicom

MAX_BYTES = 128 << 20
MAX_PIXELS = MAX_DECODED_FRAME_BYTES // 3
_JPEG_METHOD, _HEIF_METHOD = "ISO_10918_1", "ISO_23008_2"
_BASELINE, _START_OF_SCAN, _COMMENT = 0xC0, 0xDA, 0xFE
# The options of `jpegtran` that turn each EXIF orientation upright.
_TURNS = {
    2: "-flip horizontal",
    3: "-rotate 180",
    4: "-flip vertical",
    5: "-transpose",
    6: "-rotate 90",
    7: "-transverse",
    8: "-rotate 270",
}
_JPEGTRAN_SECONDS = 120
# Turning a JPEG without decoding drops any part of a block at an edge. Smaller ones are decoded instead.
_TRIMMED_FROM_PIXELS = 2_000_000
_QUALITY = 95

pi_heif.register_heif_opener()


def read_photo(data: bytes) -> Content:
    """Raises `BadDicom` if it is damaged or too large."""
    try:
        with warnings.catch_warnings(action="ignore"):
            photo = pillow.open(io.BytesIO(data))
            if photo.width * photo.height > MAX_PIXELS or max(photo.size) >= 1 << 16:
                raise pillow.DecompressionBombError
            photo.load()
            taken = data_set(AcquisitionDateTime=_taken(photo))
            return _as_jpeg(photo, data, taken) or _decoded(photo, taken)
    except pillow.DecompressionBombError:
        raise BadDicom(
            "The photo has over {limit} megapixels. Take it at a smaller size.", limit=MAX_PIXELS // 10**6
        ) from None
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError, struct.error):
        raise BadDicom("The photo is damaged or incomplete. Copy it again.") from None


def _taken(photo: pillow.Image) -> str | None:
    """When it was taken, which is all that is kept of EXIF."""
    text = photo.getexif().get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.DateTimeOriginal)
    with suppress(ValueError):
        return f"{datetime.strptime(str(text), '%Y:%m:%d %H:%M:%S'):%Y%m%d%H%M%S}".zfill(14)
    return None


def _as_jpeg(photo: pillow.Image, data: bytes, more: Json) -> Content | None:
    """A JPEG's own coefficients as a baseline stream, or None if only decoding will do."""
    if not isinstance(photo, JpegImagePlugin.JpegImageFile) or photo.mode not in ("L", "RGB"):
        return None
    is_rgb = photo.info.get("adobe_transform") == 0 or bytes(one[0] for one in photo.layer) == b"RGB"
    if photo.mode == "RGB" and is_rgb:
        return None
    turn = _TURNS.get(photo.getexif().get(ExifTags.Base.Orientation, 1))
    stream = None if turn else _bare_baseline(data)
    stream = stream or _transformed(data, turn or "", photo.width * photo.height >= _TRIMMED_FROM_PIXELS)
    return _jpeg_content(stream, [_JPEG_METHOD], more) if stream else None


def _transformed(data: bytes, turn: str, trim: bool) -> bytes | None:
    """Has libjpeg-turbo's `jpegtran` rearrange the coefficients. None if it cannot, or is not installed."""
    command = ["jpegtran", "-copy", "none", "-optimize", "-trim" if trim else "-perfect", *turn.split()]
    try:
        result = subprocess.run(
            command, input=data, capture_output=True, check=True, timeout=_JPEGTRAN_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return _bare_baseline(result.stdout)


def _bare_baseline(data: bytes) -> bytes | None:
    """The JPEG without comments, application segments and whatever follows it, if it is a baseline one."""
    kept, at = list[bytes](), 2
    while data[at : at + 1] == b"\xff":
        marker, length = struct.unpack_from(">xBH", data, at)
        if marker == _START_OF_SCAN:
            # In the scan, 0xFF is followed only by a zero or a restart marker.
            end = re.compile(rb"\xff[^\0\xd0-\xd7\xff]").search(data, at + 2 + length)
            if not (end and end[0] == b"\xff\xd9" and any(one[1] == _BASELINE for one in kept)):
                return None
            return b"".join([data[:2], *kept, data[at : end.end()]])
        if marker >> 4 != 0xE and marker != _COMMENT:
            kept.append(data[at : at + 2 + length])
        at += 2 + length
    return None


def _jpeg_content(stream: bytes, methods: list[str], more: Json) -> Content:
    photo = pillow.open(io.BytesIO(stream))
    ratio = round(photo.width * photo.height * len(photo.getbands()) / len(stream), 1)
    lossy = data_set(
        LossyImageCompression="01",
        LossyImageCompressionMethod=methods,
        LossyImageCompressionRatio=ratio if len(methods) == 1 else None,
    )
    return Content(
        JPEGBaseline8Bit, _pixel_module(photo, "YBR_FULL_422") | lossy | more, len(stream), [stream]
    )


def _decoded(photo: pillow.Image, more: Json) -> Content:
    """The decoded pixels, exactly. Only HEIC, which would grow tenfold, is made a JPEG."""
    upright = _grey_or_rgb(ImageOps.exif_transpose(photo))
    if photo.format == "HEIF" and upright.mode != "I;16":
        stream = io.BytesIO()
        upright.save(stream, "JPEG", quality=_QUALITY, subsampling="4:2:2")
        bare = _bare_baseline(stream.getvalue()) or b""
        return _jpeg_content(bare, [_HEIF_METHOD, _JPEG_METHOD], more)
    lossy = data_set(LossyImageCompression="00" if photo.format == "PNG" else "01")
    data = upright.tobytes()
    return Content(syntaxes.EXPLICIT, _pixel_module(upright, "RGB") | lossy | more, len(data), [data])


def _grey_or_rgb(photo: pillow.Image) -> pillow.Image:
    """The photo as grey or sRGB, on white where it is transparent."""
    if photo.mode.startswith("I"):
        return pillow.fromarray(np.asarray(photo).astype("<u2"))
    profile, mode = photo.info.get("icc_profile"), "L" if photo.mode in ("1", "L", "LA") else "RGB"
    if photo.has_transparency_data:
        photo = pillow.alpha_composite(pillow.new("RGBA", photo.size, "white"), photo.convert("RGBA"))
    photo = photo.convert(mode)
    if profile and mode == "RGB":
        with suppress(ImageCms.PyCMSError):
            return (
                ImageCms.profileToProfile(photo, io.BytesIO(profile), ImageCms.createProfile("sRGB")) or photo
            )
    return photo


def _pixel_module(photo: pillow.Image, colour_space: str) -> Json:
    is_colour, bits = photo.mode == "RGB", 16 if photo.mode == "I;16" else 8
    return data_set(
        SamplesPerPixel=3 if is_colour else 1,
        PhotometricInterpretation=colour_space if is_colour else "MONOCHROME2",
        PlanarConfiguration=0 if is_colour else None,
        Rows=photo.height,
        Columns=photo.width,
        BitsAllocated=bits,
        BitsStored=bits,
        HighBit=bits - 1,
        PixelRepresentation=0,
    )
