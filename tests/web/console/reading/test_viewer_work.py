"""A radiologist's work in the viewer: measuring, comparing, and signing what she marked."""

import io
import json
import math
import re

import numpy as np
import pydicom
import pytest
from PIL import Image
from playwright.sync_api import expect
from pydicom.data import get_testdata_file

from edgenode.archive import retrieve
from edgenode.clinical import cases
from edgenode.dicom import ecg
from edgenode.files import captures
from tests.archive.test_reading_copies import made, radiograph
from tests.files import pictures
from tests.support import harm, needs, samples, scans, wait
from tests.web.console.reading.test_viewer import CT, at, drag, greys, on_canvas, open_viewer


def numbers(page):
    on_canvas(page)
    return [float(text) for text in re.findall(r"-?[0-9.]+", page.inner_text(".lengths"))]


def stack(count, start, step, **attributes):
    datasets = samples.study(
        count, FrameOfReferenceUID=samples.uid(), SliceThickness=abs(step), **CT, **attributes
    )
    for number, dataset in enumerate(datasets):
        dataset.ImagePositionPatient = [0, 0, start + number * step]
    return datasets


def frame_requests(page):
    asked = []
    page.on("request", lambda request: "/frames?" in request.url and asked.append(request.url))
    return asked


def test_measurements_hold_after_flips_and_turns(console, browser):
    page = open_viewer(console, browser, samples.instance(**CT))
    page.keyboard.press("h")
    assert greys(page) == [255, 128, 102, 0]
    expect(page.locator(".turned").first).to_have_text("Flipped")
    # The picture is 32 mm square. Mirrored and turned, its bands lie across, with 1000 HU at the top.
    for key in "tl":
        page.keyboard.press(key)
    drag(page, (0.125, 0.25), (0.5, 0.75))
    assert numbers(page) == [20]
    for key in ("Delete", "e"):
        page.keyboard.press(key)
    drag(page, (0.2, 0.125), (0.7, 0.375))
    assert numbers(page) == pytest.approx([520, 480, math.pi * 8 * 4], abs=0.5)
    for key in ("Delete", "v", "a"):
        page.keyboard.press(key)
    drag(page, (0.8, 0.6), (0.3, 0.6))
    page.mouse.click(*at(page, 0.7, 0.2))
    assert numbers(page) == pytest.approx([45], abs=0.2)
    drag(page, (0.7, 0.2), (0.3, 0.2))
    page.keyboard.press("r")
    assert (numbers(page), page.troubles) == (pytest.approx([90], abs=0.2), [])


def test_a_prior_opens_beside_the_study_and_scrolls_with_it(console, browser):
    console.store(*stack(3, 500, -4, StudyDate="20230105"), samples.instance(PatientID="OTHER"))
    facts = {
        "ImageLaterality": "L",
        "ViewPosition": "AP",
        "LossyImageCompression": "01",
        "LossyImageCompressionRatio": 8,
    }
    page = open_viewer(console, browser, *stack(5, 10, -2, **facts))
    page.keyboard.press("c")
    now, prior = page.locator(".viewport").nth(0), page.locator(".viewport").nth(1)
    expect(prior).to_contain_text("Other study · 5 Jan 2023")
    expect(prior).to_have_attribute("data-showing", "image")
    for key in ("ArrowDown", "ArrowDown", "6"):
        page.keyboard.press(key)
    expect(prior).to_contain_text("Position 496 mm")
    for text in (
        "3 / 5",
        "Position 6 mm",
        "Thickness 2 mm",
        "Left side · AP",
        "53 years",
        "Lossy compression 8:1",
    ):
        expect(now).to_contain_text(text)
    expect(page.locator("#width")).to_have_value("2000")
    for key in ("x", "End"):
        page.keyboard.press(key)
    expect(now).to_contain_text("5 / 5")
    expect(prior).to_contain_text("2 / 3")
    page.locator("#layout").select_option("4")
    expect(page.locator(".viewport").nth(3)).to_contain_text("Choose a series.")
    assert (page.locator(".strip a").count(), page.troubles) == (2, [])


def test_the_editor_opens_with_nothing_lost_and_the_clinic_sees_what_was_marked(console, browser, tmp_path):
    path, page = console.store(*(datasets := stack(3, 0, 1))), console.page(browser, "radiologist")
    asked = frame_requests(page)
    page.goto(f"{path}/viewer")
    page.wait_for_selector("[data-showing=image]")
    page.keyboard.press("ArrowDown")
    expect(page.locator(".place").first).to_have_text("Position 1 mm")
    for key in "6kl":
        page.keyboard.press(key)
    drag(page, (0.125, 0.25), (0.5, 0.75))
    page.get_by_role("link", name="Write the report").click()
    expect(page.locator("#marks-list li")).to_have_text(["Key image", "20 mm"])
    expect(page.locator("#draft-state")).to_have_text("The draft is saved.")
    page.locator("canvas").first.focus()
    page.keyboard.press("e")
    drag(page, (0.55, 0.6), (0.7, 0.9))
    page.get_by_label("Impressions").fill("A nodule.")
    expect(page.locator("#draft-state")).to_have_text("The draft is saved.")
    page.reload()
    expect(page.locator("#marks-list li")).to_have_count(3)
    expect(page.locator(".place").first).to_have_text("Position 1 mm")
    assert (page.input_value("#width"), len(asked)) == ("2000", 1)
    page.get_by_role("button", name="Sign as").click()
    expect(page.locator("figcaption li")).to_have_text(
        ["20 mm", re.compile(r"Mean 40 HU, SD 0 HU, 36\.\d mm²")]
    )

    clerk, report = console.client("clerk"), page.url.removeprefix(console.url)
    picture = np.asarray(Image.open(io.BytesIO(clerk.get(f"{report}/key-images/1").content)), int)
    assert picture[50, 110::225, 0] == pytest.approx([0, 64, 69, 191], abs=2)
    assert picture[450, 281] == pytest.approx([255, 214, 102], abs=50)
    assert cases.get(console.archive, console.key(datasets[0])).case.state == "reported"
    made = [
        one
        for one in retrieve.of_study(console.archive, console.key(datasets[0]))
        if one.digest not in samples.digests(datasets)
    ]
    assert sorted(one.sop_class.removeprefix("1.2.840.10008.5.1.4.1.1.") for one in made) == [
        "11.1",
        "88.11",
        "88.33",
        "88.59",
    ]
    for one in made:
        (file := tmp_path / one.sop_class).write_bytes(
            clerk.get(f"{path}/instances/{one.digest}/file").content
        )
        assert samples.validation_errors(file) == []
        assert (
            "E: "
            not in needs.run_dcmtk("dcmpschk" if one.sop_class.endswith("11.1") else "dsrdump", file).stdout
        )

    page.locator("figure a").click()
    expect(page.locator(".lengths").first).to_contain_text("20 mm")
    page.get_by_role("link", name="Amend the report").click()
    page.locator("#marks-list li", has_text="20 mm").get_by_label("Remove").click()
    page.get_by_label("What changed, and why").fill("A wrong length.")
    page.get_by_role("button", name="Sign as").click()
    expect(page.locator("figcaption li")).to_have_text([re.compile("Mean 40 HU")])
    assert ("20 mm" in clerk.text(report), page.troubles) == (True, [])


def test_a_series_that_came_since_the_viewer_opened_is_shown_before_the_editor(console, browser):
    page = console.page(browser, "radiologist")
    page.goto(f"{console.store(first := samples.instance())}/viewer")
    page.wait_for_selector("[data-showing=image]")
    console.store(samples.instance(StudyInstanceUID=first.StudyInstanceUID, SeriesDescription="Late"))
    page.get_by_role("link", name="Write the report").click()
    expect(page.get_by_label("Impressions")).to_be_visible()
    expect(page.get_by_role("link", name="Late")).to_be_visible()


def test_a_mark_that_is_not_on_this_study_or_not_whole_stops_the_signature(console):
    ours, theirs = samples.instance(), samples.instance()
    path, client = console.store(ours, theirs), console.client("radiologist")
    key = {"kind": "key", "series": "", "image": samples.digest(ours), "frame": 0, "points": [], "values": []}
    for wrong in ({"image": samples.digest(theirs)}, {"frame": 1}, {"kind": "length"}, {"window": [0, 0]}):
        client.submit(f"{path}/report", 400, impression="Fine.", marks=json.dumps([key | wrong]))
    assert console.archive.study(console.key(ours)).known == 1


def test_a_length_on_a_reading_copy_stays_when_the_exact_image_comes(console, browser):
    archive, original = console.archive, radiograph()
    instance, _ = made(console.local, original)
    harm.evict(archive, [(instance.study, instance.digest)])
    page = console.page(browser, "radiologist")
    page.goto(f"/studies/{instance.study}/report")
    expect(page.locator(".lossy").first).to_have_text("Lossy compression 10:1")
    page.locator("canvas").first.press("l")
    drag(page, (0.25, 0.5), (0.75, 0.5))
    assert numbers(page) == pytest.approx([51.2], abs=0.5)

    scans.ingested(archive, [original])
    expect(page.locator(".lossy").first).to_have_text("")
    assert numbers(page) == pytest.approx([51.2], abs=0.5)
    page.get_by_label("Impressions").fill("Clear.")
    page.get_by_role("button", name="Sign as").click()
    expect(page.get_by_text("shown as lossy copies (JPEG 2000, 10:1)")).to_be_visible()
    expect(page.get_by_text(re.compile(r"5[01]\.\d mm"))).to_be_visible()


KEPT = """async () => {
    const stores = await Promise.all((await caches.keys()).map((name) => caches.open(name)));
    const replies = (await Promise.all(stores.map((store) => store.matchAll()))).flat();
    return Promise.all(replies.map((reply) => reply.text()));
}"""


def test_a_series_comes_once_in_a_sitting_and_nothing_readable_stays(console, browser):
    path, page = console.store(*samples.study(70)), console.page(browser, "viewer")
    asked = frame_requests(page)
    for _ in range(2):
        page.goto(f"{path}/viewer")
        page.wait_for_selector("[data-showing=image]")
        assert wait.until(lambda: len(page.evaluate(KEPT)) == 71)
        assert len(asked) == 2
    assert not any("columns" in text for text in page.evaluate(KEPT))
    other = console.client("viewer").get(f"{path}/viewer").text
    assert page.get_attribute(".viewer", "data-store-key") not in other
    page.goto("/studies")
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_text("You are signed out.")).to_be_visible()
    assert page.evaluate(KEPT) == []


def test_a_large_image_shows_a_marked_first_picture_while_its_values_come(console, browser):
    path, page = console.store(samples.instance(rows=1100)), console.page(browser, "viewer")
    held = []
    page.route("**/frames?*", lambda route: held.append(route))
    page.goto(f"{path}/viewer")
    wait.until(lambda: page.evaluate("1") and held)
    expect(page.get_by_text("Preview, not for diagnosis").first).to_be_visible()
    expect(page.get_by_role("button", name="Length", exact=True)).to_be_disabled()
    assert on_canvas(page).getbbox()
    held[0].continue_()
    page.wait_for_selector("[data-showing=image]")
    expect(page.get_by_text("Preview, not for diagnosis").first).to_be_hidden()


def test_a_jpeg_cine_travels_as_it_is_stored(console):
    file = get_testdata_file("examples_ybr_color.dcm")
    dataset, path = pydicom.dcmread(file), console.store(file)
    reply = console.client("viewer").get(f"{path}/frames", params={"of": f"{samples.digest(file)}.30,.1,.31"})
    first, *_, last = pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=30)
    assert 0 < reply.content.index(last) < reply.content.index(first) < reply.content.index(b"no frame 31")


def test_a_clip_plays_and_seeks(console, browser, tmp_path):
    destination = captures.new_study(console.archive, {"PatientName": "A", "PatientID": "1"}, "batch", "US")
    with pictures.clip(tmp_path / "a.mp4").open("rb") as file:
        digest, _ = captures.store(console.archive, file, "clip", destination)
    console.archive.try_catch_up_index()
    page, path = console.page(browser, "viewer"), f"/studies/{destination.study}"
    page.goto(f"{path}/viewer")
    page.wait_for_selector("[data-showing=video]")
    page.get_by_role("button", name="Cine").click()
    wait.until(lambda: page.evaluate("document.querySelector('video').currentTime") > 0.2)
    client, address = console.client("viewer"), f"{path}/instances/{digest}/video"
    part = client.get(address, headers={"Range": "bytes=10-19"})
    assert (part.status_code, part.content, page.troubles) == (206, client.get(address).content[10:20], [])
    assert client.get(address, headers={"Range": "bytes=999999-"}).status_code == 416


def test_an_ecg_is_drawn_and_measured_to_scale(console, browser):
    dataset = pydicom.dcmread(get_testdata_file("waveform_ecg.dcm"))
    values = np.zeros((10_000, 12), "<i2")
    values[6000:6400, 7] = 800  # In V2, 1 mV at 1.25 µV a step, for 400 ms.
    dataset.WaveformSequence[0].WaveformData = values.tobytes()
    page = open_viewer(console, browser, dataset)
    with retrieve.opened(
        console.archive, *retrieve.of_study(console.archive, console.key(dataset))
    ) as opened:
        sheet = ecg.draw(opened.scanner, opened.header)
    # V2 is in the second row, whose zero is at 65 mm. Six seconds are 150 mm past the margin of 15 mm.
    ink = np.asarray(sheet).max(2) == 0
    rows, columns = np.nonzero(ink[45 * 8 : 64 * 8, 20 * 8 :])
    assert [45 + rows.min() / 8, 20 + columns.min() / 8, 20 + columns.max() / 8] == pytest.approx(
        [55, 165, 175], abs=0.3
    )
    box = page.locator("canvas").first.bounding_box()
    mm = 8 * min(box["width"] / sheet.width, box["height"] / sheet.height)
    page.keyboard.press("l")
    page.mouse.move(600, 400)
    page.mouse.down()
    page.mouse.move(600 + 25 * mm, 400 - 20 * mm, steps=2)
    page.mouse.up()
    assert numbers(page) == pytest.approx([1000, 2], rel=0.01)
    expect(page.locator(".lengths").first).to_contain_text("mV")


def test_every_control_fits_a_phone_and_fingers_measure_and_pinch(console, browser):
    page = open_viewer(
        console, browser, samples.instance(**CT), viewport={"width": 390, "height": 780}, has_touch=True
    )
    boxes = [one.bounding_box() for one in page.locator(".tools :is(button, select, input)").all()]
    assert all(
        box["x"] >= 0 and box["x"] + box["width"] <= 390 and min(box["width"], box["height"]) >= 44
        for box in boxes
    )
    session = page.context.new_cdp_session(page)

    def touch(*steps):
        for number, fingers in enumerate([*steps, []]):
            points = [dict(zip("xy", at(page, *one), strict=True), id=n) for n, one in enumerate(fingers)]
            kind = "touchEnd" if not fingers else "touchMove" if number else "touchStart"
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            on_canvas(page)

    page.get_by_role("button", name="Length", exact=True).tap()
    touch([(0.125, 0.25)], [(0.3, 0.5)], [(0.5, 0.75)])
    assert numbers(page) == pytest.approx([20], abs=0.1)
    touch([(0.4, 0.5), (0.6, 0.5)], [(0.3, 0.5), (0.7, 0.5)])
    expect(page.locator(".zoom").first).to_have_text("× 2")
    assert len(numbers(page)) == 1
