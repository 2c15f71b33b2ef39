"""Text in the pixels: masked unless it is a harmless marker."""

import socket

import numpy as np
import pytest
from pydicom import uid
from pydicom.data import get_testdata_file

from edgenode.deid.pixels import markers, masking, triage, writer
from edgenode.deid.pixels.models import Reading
from edgenode.deid.pixels.writer import Box
from edgenode.deid.withheld import Withheld
from tests.deid.copies import copy_bytes, copy_of, source_of
from tests.deid.drawing import draw, real
from tests.support import samples

pytestmark = pytest.mark.usefixtures("with_ocr")


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("the network was used")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)


def is_masked(copy, ink):
    return len(np.unique(copy.pixel_array[ink], axis=0)) == 1


def is_kept(copy, source, place):
    return (copy.pixel_array[place] == source.pixel_array[place]).all()


@pytest.mark.parametrize(
    ("text", "at", "style"),
    [
        ("Ковальчук Оксана", (0, 0), {}),
        ("فاطمة الحسيني", (200, 380), {"size": 20}),
        ("SOMEBODY ELSE", (0, 150), {"angle": 90}),
        ("Jane Doe", (330, 460), {"angle": 180}),
        ("Ελένη Παππά", (150, 330), {"angle": 35}),
        ("Okafor 44120", (180, 410), {"contrast": 0.06}),
        ("PA ERECT Иванова", (20, 10), {}),
    ],
)
def test_a_name_on_a_radiograph_is_masked_in_any_script_and_direction(text, at, style):
    source = real("RG1_UNCR.dcm", 4, BurnedInAnnotation="NO")
    ink = draw(source, text, at, **style)
    copy = copy_of(source)
    ink[:, :110] &= not text.startswith("PA")
    assert is_masked(copy, ink)
    assert (copy.pixel_array == source.pixel_array).mean() > 0.9
    assert "113101" in [code.CodeValue for code in copy.DeidentificationMethodCodeSequence]


@pytest.mark.parametrize("text", ["R", "PA ERECT", "PORTABLE", "AP SUPINE L"])
def test_a_radiograph_with_only_a_marker_is_released_unchanged(text):
    source = real("RG1_UNCR.dcm", 4)
    draw(source, text, (20, 10), 18)
    assert copy_of(source).PixelData == source.PixelData


@pytest.mark.parametrize("step", [2, 3])
def test_stripes_at_the_edge_of_a_radiograph_are_no_text(step):
    source = real("RG1_UNCR.dcm", step)
    assert copy_of(source).PixelData == source.PixelData


def test_a_lead_marker_seen_from_behind_stays():
    source = real("RG3_UNCR.dcm", 3)
    assert copy_of(source).PixelData == source.PixelData


def test_a_project_adds_markers_but_not_the_patients_name():
    source = real("RG1_UNCR.dcm", 4)
    marker, name = draw(source, "WIMA", (20, 10), 18), draw(source, "QUISPE", (300, 10), 18)
    assert is_masked(copy_of(source), marker)
    copy = copy_of(source, markers=frozenset({"Wima", "Quispe"}))
    assert is_kept(copy, source, marker) and is_masked(copy, name)


@pytest.mark.parametrize(
    ("text", "is_harmless"),
    [
        *((text, True) for text in ("L", "Rt lat", "+ Cist Mag 1.06 cm", "TIS0.4 MI 1.4", "GA 20w3d", "15")),
        *(
            (text, False)
            for text in ("14 03 25", "02/07", "14.03.2025", "1961", "95 Y", "J K", "M T", "R Li", "", "王")
        ),
    ],
)
def test_only_listed_words_and_small_measurements_are_harmless(text, is_harmless):
    allowed = markers.Allowed(is_ultrasound=True)
    assert markers.is_harmless(Reading(text, 0.99, 0.5), allowed) == is_harmless
    assert not markers.is_harmless(Reading(text, 0.4, 0.5), allowed)
    assert not markers.is_harmless(Reading(text, 0.99, 3), allowed)


@pytest.mark.parametrize("text", ["953", "Thi Long"])
def test_what_may_stay_in_ultrasound_is_masked_elsewhere(text):
    assert markers.is_harmless(Reading(text, 0.99, 0.5), markers.Allowed(is_ultrasound=True))
    assert not markers.is_harmless(Reading(text, 0.99, 0.5), markers.Allowed())


@pytest.mark.parametrize(
    ("text", "at", "style"),
    [
        ("Eze", (30, 30), {"size": 10}),
        ("Ali", (20, 20), {"size": 24, "angle": 180}),
        ("ПУШНЫХ", (0, 0), {"size": 48, "contrast": 0.08}),
    ],
)
def test_a_short_name_is_no_marker_and_one_at_the_edge_is_seen(text, at, style):
    source = real("693_UNCR.dcm")
    ink = draw(source, text, at, **style)
    assert is_masked(copy_of(source), ink)


def test_a_marker_stays_beside_a_mask_and_a_collimators_edge_is_no_text():
    source = real("RG3_UNCR.dcm")
    marker, name = draw(source, "LEFT", (40, 60), 40), draw(source, "Somebody Else", (40, 106), 40)
    copy = copy_of(source)
    assert is_masked(copy, name) and is_kept(copy, source, marker)
    assert is_kept(copy, source, np.s_[200:])


@pytest.mark.parametrize(("at", "size"), [((0, 0), 10), ((200, 250), 14), ((100, 470), 32)])
def test_a_name_on_a_ct_slice_is_masked_and_a_clean_slice_is_not(at, size):
    source = real("693_UNCR.dcm")
    assert copy_of(source).PixelData == source.PixelData
    ink = draw(source, "Марія Коваль", at, size)
    assert is_masked(copy_of(source), ink)


def test_a_name_in_one_frame_of_many_is_masked_in_all():
    one = real("693_UNCR.dcm", 2)
    frames = [np.roll(one.pixel_array, shift, 0) for shift in range(5)]
    ink = draw(one, "Jane Doe", (10, 10))
    frames[3] = one.pixel_array
    one.NumberOfFrames, one.PixelData = 5, np.stack(frames).tobytes()
    assert len(np.unique(copy_of(one).pixel_array[:, ink])) == 1


def test_ultrasound_loses_its_banner_and_keeps_its_scan_and_measurement_if_the_project_allows():
    path = get_testdata_file("OBXXXX1A.dcm", download=False)
    with pytest.raises(Withheld, match=triage.ULTRASOUND):
        copy_bytes(path)
    before, after = (
        writer.picture(source_of(one).image, 0) for one in (path, copy_bytes(path, auto_mask=True))
    )
    assert not after[:60].any()
    for kept in (np.s_[65:340, 345:740], np.s_[85:103, 235:305], np.s_[60:500, 785:]):
        assert (after[kept] == before[kept]).all()


def test_a_date_beside_a_devices_mask_is_masked_and_beside_a_persons_is_withheld():
    source = real("US1_UNCR.dcm", StudyDate="20250314")
    ink = draw(source, "14 Mar 2025", (30, 390))
    assert is_masked(copy_of(source, mask=[Box(0, 0, 640, 100)]), ink)
    with pytest.raises(Withheld, match=triage.READABLE):
        copy_bytes(source, mask=[Box(0, 0, 640, 100)], approved=True)


def test_text_that_the_header_declares_must_be_found_and_a_page_of_text_goes_to_a_person():
    with pytest.raises(Withheld, match=triage.MARKED):
        copy_bytes(real("RG1_UNCR.dcm", 6, BurnedInAnnotation="YES"), auto_mask=True)
    page = real("693_UNCR.dcm", 2)
    for top in range(4, 230, 26):
        draw(page, "Somebody wrote this here", (4, top), 19)
    with pytest.raises(Withheld, match=triage.TEXT):
        copy_bytes(page)


def test_without_the_extra_only_an_image_that_a_person_has_seen_is_released(without_ocr):
    source = samples.instance(rows=masking.detection.SMALLEST_FRAME + 1, SOPClassUID=uid.CTImageStorage)
    for mask in (None, [Box(0, 0, 4, 4)]):
        with pytest.raises(Withheld, match=triage.NO_OCR):
            copy_bytes(source, mask=mask)
    assert copy_of(source, mask=[], approved=True).PixelData == source.PixelData
