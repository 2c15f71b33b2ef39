"""Photos and clips as phones make them, with a location in each."""

import io
import subprocess

import numpy as np
from PIL import ExifTags, Image

from tests.support import needs

PLACE = "Hamlet of Secrets"


def scene(width=64, height=48):
    """A red corner at the top left of a textured grey."""
    pixels = np.random.default_rng(1).integers(100, 140, (height, width, 1), "u1").repeat(3, 2)
    pixels[: height // 3, : width // 3] = (255, 0, 0)
    return Image.fromarray(pixels)


def photo(kind="JPEG", orientation=1, picture=None, **options):
    exif, file = Image.Exif(), io.BytesIO()
    exif[ExifTags.Base.Orientation] = orientation
    exif.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSAreaInformation] = PLACE
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] = "2024:05:06 07:08:09"
    (picture or scene()).save(file, kind, exif=exif, comment=PLACE, **options)
    return file.getvalue() + PLACE.encode() * (kind == "JPEG")


def ffmpeg(*arguments):
    command = [needs.program("ffmpeg"), "-v", "error", "-y", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, check=True)
    assert not result.stderr
    return result.stdout


def clip(path, *options, codec="libx264"):
    """Ten frames in a second."""
    source = ("-f", "lavfi", "-i", "testsrc=size=64x48:rate=10:duration=1")
    place = ("-metadata", "location=+12.3456-076.5432/", "-metadata", f"title={PLACE}")
    quiet = ("-x265-params", "log-level=none") * (codec == "libx265")
    ffmpeg(*source, *options, "-c:v", codec, *quiet, "-pix_fmt", "yuv420p", *place, path)
    return path
