"""The whole loop in Chromium, on the demo's network, with the logins that it generates."""

import re

from playwright.sync_api import expect

from edgenode.archive import previews
from edgenode.demo import network as demo
from tests.support import samples, scans, wait
from tests.web.console.harness import chromium, new_page

NAME = '<b id"evil">O\'Hara</b>'


def sign_in(browser, node, user):
    page = new_page(browser, node.url)
    page.goto("/")
    page.keyboard.type(user)
    page.keyboard.press("Tab")
    page.keyboard.type(node.logins[user])
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Home")).to_be_visible()
    return page


def upload(page, datasets, folder):
    page.goto("/studies/upload")
    page.locator("#files").set_input_files(samples.write(datasets, folder))
    expect(page.get_by_text("Every image is stored.")).to_be_visible()


def test_an_urgent_study_goes_out_when_the_link_returns_and_its_report_comes_back(tmp_path):
    with demo.running(tmp_path) as net, chromium() as browser:
        net.link.down()
        nurse = sign_in(browser, net.nodes["clinic"], "clerk")
        radiologist = sign_in(browser, net.nodes["reader"], "radiologist")
        radiologist.get_by_role("link", name="Reading", exact=True).click()
        expect(radiologist.get_by_text("Nothing is waiting")).to_be_visible()

        # The routine study is older, and too large to get through while this test runs.
        routine = samples.study(4, rows=1500, noise=True, PatientName="Routine^Rui", PatientID="R1")
        upload(nurse, routine, tmp_path / "routine")
        upload(nurse, urgent := scans.ct_series(3, PatientName=NAME), tmp_path / "urgent")
        nurse.get_by_role("link", name=NAME).click()
        nurse.get_by_role("button", name="Mark urgent").click()
        expect(nurse.get_by_text("Marked urgent")).to_be_visible()
        expect(nurse.get_by_text("Only on this node")).to_be_visible()
        study = nurse.url
        nurse.goto("/")
        expect(nurse.get_by_role("heading", name="Still to be sent 2")).to_be_visible()
        nurse.get_by_role("link", name="Connections").click()
        expect(nurse.get_by_text("2 studies are waiting for the link to regional")).to_be_visible()

        # Slow enough that the previews are seen before the images.
        clinic, key = net.nodes["clinic"].local.archive, f"clinic:{urgent[0].StudyInstanceUID}"
        wait.until(lambda: len(previews.previewed(clinic, key, samples.digests(urgent))) == len(urgent))
        net.link.set_rate(8_000)
        net.link.up()
        rows = radiologist.locator("tbody tr")
        expect(rows).to_have_count(2)
        expect(rows.first).to_contain_text(re.compile(f"{NAME}.*Urgent", re.S))
        rows.first.get_by_role("link", name="Open").click()
        expect(radiologist.get_by_text("Preview, not for diagnosis").first).to_be_visible()
        expect(radiologist.get_by_role("button", name="Length", exact=True)).to_be_disabled()
        net.link.set_rate(80_000)
        radiologist.wait_for_selector("[data-showing=image]")
        expect(radiologist.get_by_text("Preview, not for diagnosis").first).to_be_hidden()

        radiologist.get_by_role("button", name="Key image", exact=True).click()
        radiologist.get_by_label("Impressions").fill("No haemorrhage. <i>Safe</i> to discharge.")
        radiologist.get_by_role("button", name="Sign as").click()
        expect(radiologist.get_by_text("The report is signed")).to_be_visible()

        nurse.goto(study)
        nurse.get_by_role("link", name="Read the report").click()
        for words in (NAME, "No haemorrhage. <i>Safe</i> to discharge.", "Signed by Demo radiologist"):
            expect(nurse.get_by_role("article")).to_contain_text(words)
        expect(nurse.get_by_alt_text("Key image 1")).to_have_js_property("naturalWidth", 900)
        hub = net.nodes["regional"].local.archive
        assert hub.study(f"clinic:{routine[0].StudyInstanceUID}").held < len(routine)
        assert not nurse.troubles + radiologist.troubles
        assert not any("Hara" in node.log.read_text() for node in net.nodes.values())
