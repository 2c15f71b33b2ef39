"""A coordinator runs a study in the browser, with no administrator and no sight of an identity."""

import io
import zipfile

import pytest
from playwright.sync_api import expect

from edgenode.deid.project import copier, ledger, projects
from edgenode.deid.project.policy import Policy
from edgenode.runtime import audit
from tests.support import samples
from tests.web.console.harness import serving, words


@pytest.fixture
def source(tmp_path):
    with serving(tmp_path / "node") as console:
        console.store(*(samples.instance(PatientID=f"MRN-{n}", BodyPartExamined="CHEST") for n in range(6)))
        console.store(samples.instance(PatientID="MRN-0", Modality="MR"))
        yield console


def test_from_the_cohort_to_a_frozen_export(source, browser):
    assert "face can be rebuilt" in words(source.client("admin").get(start(source, sign_off="on")))
    page, seen = source.page(browser, "coordinator"), []
    page.on(
        "response", lambda reply: seen.append(reply) if reply.request.resource_type == "document" else None
    )
    page.goto("/research/tb/cohort")
    expect(page.locator("#count")).to_contain_text("7 studies")
    page.get_by_label("MR", exact=True).check()
    expect(page.locator("#count")).to_contain_text("< 5")
    page.get_by_label("MR", exact=True).uncheck()
    page.get_by_label("CHEST").check()
    expect(page.locator("#count")).to_contain_text("6 studies")
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_text("The project is changed")).to_be_visible()

    page.get_by_role("link", name="Subjects").click()
    listed = "Patient ID;Trial ID\r\nMRN-1;TB-01\r\nMRN-99;TB-02\r\n".encode("cp1252")
    page.locator("#enrol input[type=file]").set_input_files(
        {"name": "a.csv", "mimeType": "text/csv", "buffer": listed}
    )
    page.locator("#enrol form:has(input[type=file]) button").click()
    expect(page.get_by_text("so check them: 3")).to_be_visible()
    page.locator("#opt-out summary").click()
    page.locator("#opt-out textarea").fill("MRN-2")
    page.locator("#opt-out details").get_by_role("button").click()
    expect(page.get_by_text("copies are withdrawn")).to_be_visible()
    copier.update(source.local, "tb")
    page.reload()
    expect(page.get_by_text("TB-01")).to_be_visible()

    page.get_by_role("link", name="Exports").click()
    expect(page.get_by_text("still on their way: 5")).to_be_visible()
    page.get_by_role("link", name="Sign-off").click()
    page.wait_for_function("() => document.querySelector('.contact-sheet img').naturalWidth > 0")
    page.get_by_role("button", name="Hold back for review").first.click()
    page.get_by_role("button", name="Sign off all 4 studies").click()
    expect(page.get_by_text("Nothing waits for sign-off")).to_be_visible()
    copier.update(source.local, "tb")
    page.get_by_role("link", name="Exports").click()
    page.get_by_role("button", name="Freeze an export").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Export as a zip").click()
    with zipfile.ZipFile(io.BytesIO(download.value.path().read_bytes())) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    assert len(files) == 4 + 2 and b"TB-01" in files["manifest.csv"]
    assert b"held back at sign-off" in files["datasheet.txt"]
    texts = [source.client("coordinator").get(reply.url.removeprefix(source.url)).content for reply in seen]
    assert not any(secret in data for data in (*files.values(), *texts) for secret in (b"MRN-", b"Quispe"))
    assert not page.troubles


def start(source, **switches):
    source.client("admin").submit("/research", name="tb", **switches)
    return "/research/tb"


def test_subjects_are_merged_and_split_and_only_the_key_holder_learns_who_they_are(source):
    path, coordinator = start(source), source.client("coordinator")
    coordinator.submit(f"{path}/enrol", ids="Patient ID,Trial ID\nMRN-1,A\nMRN-2,B")
    copier.update(source.local, "tb")
    coordinator.submit(f"{path}/merge", subject="b", into="A")
    copier.update(source.local, "tb")
    assert ledger.counts(source.local, "tb").patients == 5
    study = coordinator.get(f"{path}/subjects").text.partition('name="study" value="')[2].partition('"')[0]
    coordinator.submit(f"{path}/split", study=study)
    copier.update(source.local, "tb")
    assert ledger.counts(source.local, "tb").patients == 6

    coordinator.submit(f"{path}/key-table", 403, reason="Curiosity")
    source.client("keyholder").submit(f"{path}/key-table", 400, reason=" ")
    assert "MRN-5" in source.client("keyholder").submit(f"{path}/key-table", 200, reason="Cultures").text
    assert audit.search(source.local.private, audit.Filter("user:keyholder", "reidentify"), limit=1)


def test_a_coordinator_proposes_a_project_and_can_only_make_its_rules_stricter(source):
    coordinator, path = source.client("coordinator"), "/research/tb"
    assert "Propose a project" in words(coordinator.get("/research"))
    coordinator.submit("/research-proposals", name="tb", markers="WIMA", filter='{"PatientID": "MRN-1"}')
    copier.update(source.local, "tb")
    assert "until an administrator opens it" in words(coordinator.get(path))
    assert "7 studies" in words(coordinator.get(f"{path}/cohort"))
    assert ledger.counts(source.local, "tb").released == 0
    coordinator.submit(f"{path}/require/sign_off")
    coordinator.submit(f"{path}/require/at_once", 404)
    source.client("admin").submit(f"{path}/open")
    copier.update(source.local, "tb")
    assert ledger.counts(source.local, "tb").unsigned == 7
    assert projects.get(source.local, "tb").policy == Policy(sign_off=True, markers=frozenset({"WIMA"}))
