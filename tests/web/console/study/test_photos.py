"""Photos from a phone, over bad Wi-Fi."""

from playwright.sync_api import expect

from edgenode.archive import retrieve
from edgenode.clinical import orders
from edgenode.demo.link import Link
from tests.files.pictures import photo, scene
from tests.support import samples
from tests.web.console.harness import PHONE, new_page


def as_file(data):
    return {"name": "image.jpg", "mimeType": "image/jpeg", "buffer": data}


def test_a_phone_makes_a_study_and_keeps_a_photo_until_the_form_is_right(console, browser):
    page = console.page(browser, "clerk", **PHONE)
    page.goto("/studies/photos")
    page.get_by_label("Family name").first.fill("Peña")
    page.get_by_label("Patient ID").fill("P7")
    page.get_by_label("Born").fill("2999-01-01")
    page.get_by_label("What is it?").select_option(label="Ultrasound")
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Take a photo").tap()
    chooser.value.set_files(as_file(photo(orientation=6)))
    expect(page.locator("#problems")).to_contain_text("in the future")
    page.get_by_label("Born").fill("1999-01-01")
    page.get_by_role("button", name="Send them again").tap()
    expect(page.get_by_text("Every image is stored.")).to_be_visible()
    page.locator("#files").set_input_files(as_file(photo("PNG")))
    expect(page.locator("#stored")).to_have_text("2")
    (study,) = map(console.archive.study, console.archive.index.studies.all_keys())
    assert [study.attributes[key] for key in ("PatientName", "PatientBirthDate")] == ["Peña", "19990101"]
    assert (study.held, study.modalities, page.troubles) == (2, ["US"], [])


def test_an_upload_for_an_order_goes_on_after_each_cut(console, browser):
    fields = {"PatientName": "Roy^Al", "PatientID": "8", "Modality": "DX", orders.DESCRIPTION: "Hand"}
    order = orders.create(console.archive, fields, author="test")
    data = photo("PNG", picture=scene(1000, 700))
    assert len(data) > 3 * 200_000
    with Link(int(console.url.rpartition(":")[2]), cut_every=200_000) as link:
        page = new_page(browser, url := f"http://{link.address}")
        page.context.add_cookies([{"name": console.cookie, "value": console.session("clerk"), "url": url}])
        page.goto(f"/studies/{order.study}")
        page.get_by_role("link", name="Add photos").click()
        page.wait_for_url("**/photos*")
        page.locator("#files").set_input_files(as_file(data))
        expect(page.get_by_text("Every image is stored.")).to_be_visible()
        assert link.cuts >= 3
    study = console.archive.study(order.study)
    assert (study.held, study.modalities, study.attributes["StudyDescription"]) == (1, ["DX"], "Hand")


def test_pieces_may_repeat_and_a_lost_answer_is_given_again(console):
    dataset, client = samples.instance(), console.client("clerk")
    data = samples.part10(dataset)

    def send(start, end, caller=client):
        return caller.upload(
            "/studies/upload", data[start:end], upload="a", size=len(data), offset=start
        ).json()

    assert [send(0, 300), send(100, 500), send(600, 700)] == [{"received": n} for n in (300, 500, 500)]
    assert send(500, None, console.client("admin")) == {"received": 0}
    assert send(500, None)["stored"] == send(len(data), None)["stored"] == 1
    assert [one.digest for one in retrieve.of_study(console.archive, console.key(dataset))] == [
        samples.digest(dataset)
    ]
    assert send(0, None)["duplicate"] == 1
