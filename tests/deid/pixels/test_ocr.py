"""Reading pixels, with the ocr extra."""

import socket

import numpy as np
import pydicom
import pytest
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from pydicom import uid
from pydicom.data import get_testdata_file

from edgenode.deid.pixels import ocr, triage, writer
from edgenode.deid.withheld import Withheld
from tests.deid.copies import copy_bytes, source_of
from tests.support import samples

pytestmark = pytest.mark.usefixtures("with_ocr")


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("the network was used")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)


@pytest.mark.parametrize(
    ("name", "words", "scan"),
    [
        ("US1_UNCR.dcm", "BAPTIST", np.s_[110:335, 50:590]),
        ("OBXXXX1A.dcm", "142825", np.s_[65:340, 345:740]),
    ],
)
def test_real_ultrasound_is_withheld_then_released_with_its_text_masked(name, words, scan):
    path = get_testdata_file(name, download=False)
    with pytest.raises(Withheld, match=triage.ULTRASOUND):
        copy_bytes(path)
    before = writer.picture(source_of(path).image, 0)
    assert any(words in found.text for found in ocr.read(before))
    after = writer.picture(source_of(copy_bytes(path, mask=ocr.propose(before))).image, 0)
    assert [found.text for found in ocr.read(after) if len(found.text) > 2] == []
    assert (after[scan] == before[scan]).all()


def test_a_mask_that_misses_the_patients_id_releases_nothing():
    with pytest.raises(Withheld, match=triage.READABLE):
        copy_bytes(get_testdata_file("OBXXXX1A.dcm", download=False), mask=[(0, 0, 800, 25)])


def test_a_blurred_name_on_a_radiograph_is_read_and_withheld():
    bone = pydicom.dcmread(get_testdata_file("RG3_UNCR.dcm", download=False)).pixel_array[
        500:1300:2, 500:1300:2
    ]
    picture = Image.fromarray((bone // 4).astype("u1"))
    ImageDraw.Draw(picture).text((20, 180), "Quispe", 0, font=ImageFont.load_default(40))
    source = samples.instance(
        rows=400,
        SOPClassUID=uid.ComputedRadiographyImageStorage,
        Modality="CR",
        BurnedInAnnotation="NO",
        PixelData=np.asarray(picture.filter(ImageFilter.GaussianBlur(2))).astype("<u2").tobytes(),
    )
    with pytest.raises(Withheld, match=triage.READABLE):
        copy_bytes(source)
