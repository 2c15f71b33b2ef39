"""Draws an ECG as on paper: 25 mm a second and 10 mm a millivolt, on a grid of millimetres."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image as pillow
from PIL import ImageDraw, ImageFont

from edgenode.dicom import bulk
from edgenode.dicom.building import tag_of
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.scanner import Scanner
from edgenode.dicom.structured_report import items_at, value_at
from edgenode.dicom.values import number_of
from edgenode.model.canonical import Json

CLASSES = ("1.2.840.10008.5.1.4.1.1.9.1.1", "1.2.840.10008.5.1.4.1.1.9.1.2")
"""12-lead and general ECG."""
MM_PER_SECOND, MM_PER_MILLIVOLT, PIXELS_PER_MM = 25, 10, 8
_SECONDS, _ROW_MM, _LEFT_MM, _MARGIN_MM = 10, 35, 15, 10
_MAX_LEADS, _MAX_RATE = 24, 10_000
_MILLIVOLTS = {"uV": 0.001, "mV": 1.0, "V": 1000.0}
_TYPES = {"SB": "i1", "UB": "u1", "SS": "<i2", "US": "<u2", "SL": "<i4"}
# The numbers that both SCP-ECG and ISO/IEEE 11073 give the leads, in the order of a sheet's columns.
_STANDARD = {1: "I", 2: "II", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF"} | {
    n + 2: f"V{n}" for n in range(1, 7)
}
_PAPER, _FINE, _BOLD = (255, 255, 255), (255, 222, 222), (242, 160, 160)


class Lead(NamedTuple):
    name: str
    millivolts: NDArray[np.float64]


def draw(scanner: Scanner, header: Json) -> pillow.Image:
    """The first ten seconds. Twelve leads are in four columns above lead II; others have a row each."""
    groups = items_at(header, "WaveformSequence")
    recorded = [one for one in groups if value_at(one, "WaveformOriginality") != "DERIVED"] or groups
    try:
        rate = _number(recorded[0], "SamplingFrequency")
        rows = [row for group in recorded[:_MAX_LEADS] for row in _rows(_leads(scanner, group), group)]
        seconds = _number(recorded[0], "NumberOfWaveformSamples") / rate
    except (LookupError, ValueError, ZeroDivisionError):
        raise Undecodable("The ECG's samples, or their scale, cannot be read.") from None
    shown = rows[:_MAX_LEADS]
    sheet = _grid(_LEFT_MM + _SECONDS * MM_PER_SECOND + 5, len(shown) * _ROW_MM + 2 * _MARGIN_MM)
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(4 * PIXELS_PER_MM)
    for number, (row_rate, leads) in enumerate(shown):
        _draw_row(pen, font, leads, row_rate, _MARGIN_MM + number * _ROW_MM + 20)
    notes = [f"{MM_PER_SECOND} mm/s", f"{MM_PER_MILLIVOLT} mm/mV", f"{rate:g} Hz"]
    notes += [f"{_SECONDS} s / {seconds:.0f} s"] * (seconds > _SECONDS + 0.5)
    pen.text((sheet.width / 2, sheet.height - 4 * PIXELS_PER_MM), "     ".join(notes), "black", font, "mm")
    return sheet


def _number(item: Json, keyword: str, default: float | None = None) -> float:
    found = number_of(item, tag_of(keyword))
    if found is None and default is None:
        raise KeyError(keyword)
    return found if found is not None else default or 0


def _leads(scanner: Scanner, group: Json) -> list[Lead]:
    channels, rate = items_at(group, "ChannelDefinitionSequence"), _number(group, "SamplingFrequency")
    count = int(min(_number(group, "NumberOfWaveformSamples"), _SECONDS * rate))
    if not (
        0 < len(channels) == _number(group, "NumberOfWaveformChannels") <= _MAX_LEADS
        and 0 < rate <= _MAX_RATE
    ):
        raise ValueError
    kind = np.dtype(_TYPES[value_at(group, "WaveformSampleInterpretation")])
    data = bulk.binary_value(scanner, group[tag_of("WaveformData")], count * len(channels) * kind.itemsize)
    samples = np.frombuffer(data, kind).reshape(count, len(channels))
    leads = []
    for channel, values in zip(channels, samples.T, strict=True):
        step = _number(channel, "ChannelSensitivity") * (
            _number(channel, "ChannelSensitivityCorrectionFactor", 1) or 1
        )
        unit = _MILLIVOLTS[value_at(channel, "ChannelSensitivityUnitsSequence.CodeValue")]
        leads.append(Lead(_name(channel), (values * step + _number(channel, "ChannelBaseline", 0)) * unit))
    return leads


def _name(channel: Json) -> str:
    code = re.fullmatch(
        r"(?:5\.6\.3-9-|2:)([0-9]{1,3})", value_at(channel, "ChannelSourceSequence.CodeValue")
    )
    written = value_at(channel, "ChannelLabel") or value_at(channel, "ChannelSourceSequence.CodeMeaning")
    return _STANDARD.get(int(code[1]) if code else 0) or written.removeprefix("Lead ")[:16]


def _rows(leads: list[Lead], group: Json) -> list[tuple[float, list[Lead]]]:
    """Each row's samples a second, and the leads that share its ten seconds."""
    rate, named = _number(group, "SamplingFrequency"), {lead.name: lead for lead in leads}
    if len(leads) != 12 or named.keys() != set(_STANDARD.values()) or len(leads[0].millivolts) < 9 * rate:
        return [(rate, [lead]) for lead in leads]
    ordered = [named[name] for name in _STANDARD.values()]
    return [(rate, row) for row in (ordered[0::3], ordered[1::3], ordered[2::3], [named["II"]])]


def _grid(width_mm: int, height_mm: int) -> pillow.Image:
    pixels = np.full((height_mm * PIXELS_PER_MM, width_mm * PIXELS_PER_MM, 3), _PAPER, np.uint8)
    for millimetres, colour in ((1, _FINE), (5, _BOLD)):
        pixels[:: millimetres * PIXELS_PER_MM] = pixels[:, :: millimetres * PIXELS_PER_MM] = colour
    return pillow.fromarray(pixels)


def _draw_row(
    pen: ImageDraw.ImageDraw,
    font: ImageFont.FreeTypeFont | ImageFont.ImageFont,
    leads: list[Lead],
    rate: float,
    zero_mm: int,
) -> None:
    def line(seconds: NDArray[np.float64], millivolts: NDArray[np.float64]) -> None:
        x, y = _LEFT_MM + seconds * MM_PER_SECOND, zero_mm - np.clip(millivolts, -99, 99) * MM_PER_MILLIVOLT
        pen.line((np.column_stack([x, y]) * PIXELS_PER_MM).ravel().tolist(), "black", 2)

    # The calibration pulse: 1 mV for 200 ms.
    line(np.array([-0.5, -0.4, -0.4, -0.2, -0.2, -0.1]), np.array([0.0, 0, 1, 1, 0, 0]))
    for column, (name, millivolts) in enumerate(leads):
        start, end = (_SECONDS * edge / len(leads) for edge in (column, column + 1))
        times = np.arange(len(millivolts)) / rate
        inside = (times >= start) & (times < end - 0.04 * (len(leads) > 1))
        line(times[inside], millivolts[inside])
        corner = (_LEFT_MM + start * MM_PER_SECOND + 1, zero_mm - 15)
        pen.text((corner[0] * PIXELS_PER_MM, corner[1] * PIXELS_PER_MM), name, (0, 60, 160), font)
