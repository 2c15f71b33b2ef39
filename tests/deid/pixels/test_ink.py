"""A mask follows a name's ink beyond the part that the networks marked."""

import numpy as np
import pytest

from edgenode.deid.pixels import ink, lines
from edgenode.deid.pixels.lines import Line
from tests.deid.drawing import font, ink_of

pytestmark = pytest.mark.usefixtures("with_ocr")


def scene(contrast, noise):
    """A name, a far mark and a bright edge in its row. Returns the picture, and where the name is."""
    grey = np.random.default_rng(0).normal(500, noise, (200, 400)).astype(np.float32)
    name, label = np.zeros_like(grey), ink_of("حمزة سعيد", font("DejaVuSans", 20))
    name[90 : 90 + len(label), 150 : 150 + label.shape[1]] = label
    grey[:, 260:] += 900
    grey[96:104, 40:43] += contrast
    return grey + contrast * name, name > 0.3


def covered(line, shape):
    result = np.zeros(shape, bool)
    for x, y, width, height in lines.boxes_over(line, shape):
        result[y : y + height, x : x + width] = True
    return result


@pytest.mark.parametrize("contrast", [40, -40, 800])
def test_a_part_of_a_name_grows_to_all_of_it_and_no_further(contrast):
    grey, name = scene(contrast, noise=3)
    part = Line(170, 100, 40, 22, 0)
    whole = covered(ink.whole_line(grey, part), grey.shape)
    assert covered(part, grey.shape)[name].mean() < 0.6 and whole[name].all()
    assert not whole[:, :140].any() and not whole[:, 255:].any()


def test_a_line_does_not_grow_into_noise():
    grey, _ = scene(0, noise=30)
    part = Line(170, 100, 40, 22, 0)
    assert ink.whole_line(grey, part).length < 50
