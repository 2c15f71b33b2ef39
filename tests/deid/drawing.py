"""Draws text on real images."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pydicom
from PIL import Image, ImageDraw, ImageFont
from pydicom.data import get_testdata_file

from tests.support import needs, samples


@cache
def installed_fonts():
    """The path of each font, by its file's name without the ending."""
    folders = (os.environ.get("XDG_DATA_DIRS", "") + ":/usr/share").strip(":").split(":")
    return {path.stem: path for one in folders for path in sorted(Path(one, "fonts").rglob("*.[ot]t[fc]"))}


@cache
def font(name, size):
    path = installed_fonts().get(name)
    return ImageFont.truetype(path or needs.missing(f"the font {name} is not installed"), size)


def ink_of(text, face, angle=0):
    """The text's coverage of each pixel, from 0 to 1."""
    left, top, right, bottom = face.getbbox(text)
    label = Image.new("L", (right - left + 2, bottom - top + 2))
    ImageDraw.Draw(label).text((1 - left, 1 - top), text, 255, face)
    return np.asarray(label.rotate(angle, Image.BICUBIC, expand=True), np.float32) / 255


def real(name, step=1, **attributes):
    """An image of pydicom-data, `step` times smaller, as the sample patient's."""
    dataset = pydicom.dcmread(get_testdata_file(name, download=False))
    pixels = dataset.pixel_array[::step, ::step]
    dataset.PixelData, (dataset.Rows, dataset.Columns) = pixels.tobytes(), pixels.shape[:2]
    dataset.update({"PatientName": "Quispe^Rosa", "PatientID": "P1001", "PatientBirthDate": "19700203"})
    dataset.update(
        {f"{level}InstanceUID": samples.uid() for level in ("Study", "Series", "SOP")} | attributes
    )
    return dataset


def draw(dataset, text, at, size=16, angle=0, contrast=0.6):
    """Draws on the data set's pixels, and returns where the ink is."""
    pixels, ink = dataset.pixel_array.astype(float), np.zeros((dataset.Rows, dataset.Columns))
    label = ink_of(text, font("DejaVuSans", size), angle)
    ink[at[1] : at[1] + label.shape[0], at[0] : at[0] + label.shape[1]] = label
    low, high, under = pixels.min(), pixels.max(), pixels[ink > 0].mean()
    value = np.clip(under + contrast * (high - low) * (1 if under < (low + high) / 2 else -1), low, high)
    share = ink if pixels.ndim == 2 else ink[..., None]
    dataset.PixelData = (
        np.rint(pixels * (1 - share) + share * value).astype(dataset.pixel_array.dtype).tobytes()
    )
    return ink > 0.3
