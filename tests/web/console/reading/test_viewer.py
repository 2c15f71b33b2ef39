import base64
import io
import json
import struct

import numpy as np
import pydicom
import pytest
from PIL import Image
from playwright.sync_api import expect
from pydicom.data import get_testdata_file

from edgenode.archive import retrieve
from edgenode.dicom import render
from tests.dicom.handmade import with_overlay
from tests.support import samples
from tests.web.console.harness import PHONE

# Four upright bands of -1000, 0, 40 and 1000 HU, in pixels twice as high as they are wide.
BANDS = np.tile(np.repeat(np.array([24, 1024, 1064, 2024], "<u2"), 16), (32, 1))
CT = {
    "rows": 32,
    "columns": 64,
    "PixelData": BANDS.tobytes(),
    "RescaleSlope": 1,
    "RescaleIntercept": -1024,
    "WindowCenter": 40,
    "WindowWidth": 400,
    "PixelSpacing": [1, 0.5],
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
}


def open_viewer(console, browser, *sources, **options):
    page = console.page(browser, "viewer", **options)
    page.goto(f"{console.store(*sources)}/viewer")
    page.wait_for_selector("[data-showing=image]")
    return page


def on_canvas(page):
    page.evaluate("() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    data = page.evaluate("() => document.querySelector('canvas').toDataURL()")
    return Image.open(io.BytesIO(base64.b64decode(data.partition(",")[2])))


def greys(page):
    picture = on_canvas(page)
    side = min(picture.size)
    start = (picture.width - side) / 2
    return [picture.getpixel((start + side * (band + 0.5) / 4, picture.height * 0.4))[0] for band in range(4)]


def at(page, x, y):
    """The place on the screen of a fraction of the square picture."""
    box = page.locator("canvas").first.bounding_box()
    side = min(box["width"], box["height"])
    return box["x"] + box["width"] / 2 + side * (x - 0.5), box["y"] + box["height"] / 2 + side * (y - 0.5)


def drag(page, start, end):
    page.mouse.move(*at(page, *start))
    page.mouse.down()
    page.mouse.move(*at(page, *end), steps=3)
    page.mouse.up()


def test_windows_and_lengths_use_the_real_values(console, browser):
    page = open_viewer(console, browser, samples.instance(**CT))
    assert greys(page) == [0, 102, 128, 255]
    page.locator("#preset").select_option(label="Bone")
    assert greys(page) == [0, 64, 69, 191]
    page.get_by_label("Level").fill("20")
    page.get_by_label("Width").fill("2")
    assert greys(page) == [0, 0, 255, 255]
    page.get_by_role("button", name="Reset").click()
    drag(page, (0.5, 0.5), (0.5, 0.7))
    assert greys(page)[2] < 60

    page.mouse.move(*at(page, 0.6, 0.5))
    expect(page.locator(".value").first).to_have_text("40 HU")
    page.get_by_role("button", name="Length", exact=True).click()
    drag(page, (0.125, 0.25), (0.5, 0.75))
    expect(page.locator(".lengths").first).to_have_text("20 mm")  # 12 mm across and 16 mm down

    page.get_by_role("button", name="Reset").click()
    page.get_by_role("button", name="Pan", exact=True).click()
    drag(page, (0.5, 0.5), (0.25, 0.5))
    assert greys(page)[:3] == [102, 128, 255]
    assert not page.troubles


def test_an_overlay_is_drawn_white_on_dark_and_black_on_bright(console, browser):
    dataset = with_overlay(np.tile(np.repeat([True, False, False, True], 16), (32, 1)), **CT)
    page = open_viewer(console, browser, dataset)
    assert greys(page) == [255, 102, 128, 0]
    page.keyboard.press("o")
    assert greys(page) == [0, 102, 128, 255]
    expect(page.get_by_text("An overlay is hidden")).to_be_visible()


def test_a_study_with_video_keeps_its_thumbnail(console):
    videos = samples.study(2, PixelData=pydicom.encaps.encapsulate([b"an MP4 file!"]))
    for one in videos:
        one["PixelData"].VR, one["PixelData"].is_undefined_length = "OB", True
        one.file_meta.TransferSyntaxUID = pydicom.uid.MPEG4HP41
    path = console.store(*videos, samples.instance(StudyInstanceUID=videos[0].StudyInstanceUID))
    assert console.client("viewer").get(f"{path}/thumbnail").headers["Content-Type"] == "image/jpeg"


def test_the_keyboard_alone_scrolls_zooms_measures_and_plays(console, browser):
    page = open_viewer(console, browser, *samples.study(12, **CT))
    counter = page.locator(".counter").first
    for key, shown in (("ArrowDown", 8), ("Home", 1), ("PageDown", 11), ("End", 12), ("ArrowUp", 11)):
        page.keyboard.press(key)
        expect(counter).to_have_text(f"{shown} / 12")
    page.wait_for_selector("[data-showing=image]")
    for key in ("+", "l", "Enter", *["Shift+ArrowRight"] * 5, "Enter"):
        page.keyboard.press(key)
    expect(page.locator(".zoom").first).to_have_text("× 1.3")
    expect(page.locator(".lengths").first).to_contain_text("mm")
    height = page.locator("canvas").first.bounding_box()["height"]
    assert float(page.inner_text(".lengths").split()[0]) == pytest.approx(40 * 32 / (1.25 * height), abs=0.06)
    page.keyboard.press("Space")
    expect(counter).not_to_have_text("11 / 12")


@pytest.mark.parametrize(
    "name", ["RG3_UNCR.dcm", "OBXXXX1A.dcm", "examples_ybr_color.dcm", "mlut_18.dcm", "vlut_04.dcm"]
)
def test_real_files_look_as_the_node_renders_them(console, browser, name):
    file = get_testdata_file(name)
    page = open_viewer(console, browser, file, **PHONE)
    page.get_by_role("button", name="Labels and overlays").tap()
    instance = retrieve.by_digest(console.archive, console.key(pydicom.dcmread(file)), samples.digest(file))
    with retrieve.opened(console.archive, instance) as opened:
        expected = render.render(opened.image())
    drawn = on_canvas(page)
    box = drawn.getchannel("A").getbbox()
    small = [
        np.asarray(one.convert("RGB").resize((24, 24), Image.BOX), float)
        for one in (drawn.crop(box), expected)
    ]
    assert small[1].std() > 10 and np.abs(small[0] - small[1]).mean() < 4


def frame_info(console, source, number=1):
    reply = console.client("viewer").get(
        f"{console.store(source)}/instances/{samples.digest(source)}/frames/{number}"
    )
    (length,) = struct.unpack_from("<I", reply.content)
    return json.loads(reply.content[4 : 4 + length])


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({}, []),
        ({"PixelSpacing": [0, 0]}, []),
        ({"ImagerPixelSpacing": [0.2, 0.2]}, [([0.2, 0.2], True)]),
        ({"ImagerPixelSpacing": [0.2, 0.2], "PixelSpacing": [0.2, 0.2]}, [([0.2, 0.2], True)]),
        ({"ImagerPixelSpacing": [0.2, 0.2], "PixelSpacing": [0.18, 0.18]}, [([0.18, 0.18], False)]),
    ],
)
def test_a_length_claims_no_more_than_the_header_knows(console, attributes, expected):
    scales = frame_info(console, samples.instance(**attributes))["scales"]
    assert [(scale["spacing"], scale["at_detector"]) for scale in scales] == expected


def test_ultrasound_is_measured_only_inside_its_picture_region(console):
    file = get_testdata_file("OBXXXX1A.dcm")
    region = pydicom.dcmread(file).SequenceOfUltrasoundRegions[0]
    (scale,) = frame_info(console, file)["scales"]
    assert scale["box"][:2] == [region.RegionLocationMinX0, region.RegionLocationMinY0]
    assert scale["spacing"] == pytest.approx([10 * region.PhysicalDeltaY, 10 * region.PhysicalDeltaX])


@pytest.mark.parametrize(
    ("attributes", "sides"),
    [
        ({"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}, "R A L P"),
        ({"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]}, "A H P F"),
        ({"PatientOrientation": ["R", "F"]}, "L H R F"),
        ({"PatientOrientation": ["X", "Y"]}, ""),
    ],
)
def test_the_patients_sides_are_named(console, attributes, sides):
    assert frame_info(console, samples.instance(**attributes))["sides"] == sides.split()


def test_an_image_that_cannot_be_decoded_says_why(console, browser):
    page = console.page(browser, "viewer")
    page.goto(f"{console.store(samples.instance(PixelData=b'12'))}/viewer")
    expect(page.locator(".message").first).to_contain_text("pixel data")
