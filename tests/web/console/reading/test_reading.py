import io
import subprocess

import pydicom
import pypdfium2
import pytest
from playwright.sync_api import expect

from edgenode.clinical import orders, reports, retractions
from edgenode.clinical.common import Actor
from edgenode.web import accounts
from edgenode.web.console.reading import drafts
from tests.support import needs, samples
from tests.web.console.harness import serving, words

REPORT = {
    "history": "Caída",
    "findings": "Line one.\r\nA \\ and a\ttab.\x07",
    "impression": "Sin hallazgos agudos.",
}


def sign(client, path, **fields):
    address = client.submit(f"{path}/report", **fields).headers["Location"]
    return address, pydicom.dcmread(io.BytesIO(client.get(f"{address}/file").content))


@pytest.mark.filterwarnings("ignore:Invalid value")
def test_a_report_and_its_amendment_are_valid_sr_in_the_study(console, tmp_path):
    images = samples.study(2, PatientName="Núñez^Éva", PatientBirthDate="03.02.1970")
    path, client = console.store(*images), console.client("radiologist")
    client.submit("/account/reader", registration="CMP 12345")
    address, report = sign(client, path, **REPORT, critical="on")
    replaces = address.rpartition("/")[2]
    _, amended = sign(
        client, path, **REPORT | {"impression": "Fractura."}, amendment="Seen on review", replaces=replaces
    )

    assert (report.StudyInstanceUID, report.PatientName) == (images[0].StudyInstanceUID, "Núñez^Éva")
    assert report.VerifyingObserverSequence[0].VerifyingObserverName.family_name == "Ana Núñez"
    evidence = (
        report.CurrentRequestedProcedureEvidenceSequence[0].ReferencedSeriesSequence[0].ReferencedSOPSequence
    )
    assert {item.ReferencedSOPInstanceUID for item in evidence} == {image.SOPInstanceUID for image in images}
    before = amended.PredecessorDocumentsSequence[0].ReferencedSeriesSequence[0].ReferencedSOPSequence[0]
    assert before.ReferencedSOPInstanceUID == report.SOPInstanceUID
    assert "was replaced by an amended one" in client.text(address)
    assert "Fractura." in client.text(path) and "Sin hallazgos" not in client.text(path)

    for file in samples.write([report, amended], tmp_path):
        checked = subprocess.run(
            [needs.program("dciodvfy"), file], capture_output=True, text=True, errors="replace"
        )
        # A registration number is a code in a private scheme, which dciodvfy cannot know.
        assert [line for line in checked.stderr.splitlines() if "<99EDGENODE>" not in line] == ["BasicTextSR"]
        dumped = needs.run_dcmtk("dsrdump", "+Pl", file)
        assert "Caída" in dumped.stdout and "\nE:" not in f"\n{dumped.stdout}"


def test_signing_twice_or_over_a_colleague_is_refused_and_the_text_is_kept(console):
    dataset, client = samples.instance(), console.client("radiologist")
    path = console.store(dataset)
    assert "Write an impression" in words(client.submit(f"{path}/report", 400, findings="only findings"))
    address, _ = sign(client, path, **REPORT)
    assert "since this page opened" in words(
        client.submit(f"{path}/report", 400, impression="A second thought")
    )
    assert "Say what changed" in words(
        client.submit(f"{path}/report", 400, impression="A second thought", replaces=address[-64:])
    )
    assert len(reports.reports_of(console.archive, console.archive.study(console.key(dataset)))) == 1
    assert "A second thought" in client.text(f"{path}/report")


def test_a_program_cannot_sign(console):
    token = accounts.create_token(console.local.private, "robot", "radiologist")
    reply = console.client().post(
        f"{console.store(samples.instance())}/report",
        data=REPORT,
        headers={"Authorization": f"Bearer {token}"},
    )
    assert reply.status_code == 403


def test_the_worklist_puts_urgent_first_and_tells_unread_draft_and_reported(tmp_path):
    with serving(tmp_path / "node") as console:
        paths = {
            name: console.store(samples.instance(PatientName=f"P^{name}")) for name in ("Old", "Mid", "New")
        }
        client = console.client("radiologist")

        def listed(**query):
            return [row.split()[0] for row in client.text("/reading", **query).split("P, ")[1:]]

        client.submit(f"{paths['Mid']}/urgent", urgent=1)
        assert (listed(), listed(show="newest")) == (["Mid", "Old", "New"], ["Mid", "New", "Old"])
        assert client.text("/reading").count("Unread") == 3
        client.text(f"{paths['Old']}/viewer")
        client.submit(f"{paths['New']}/draft", findings="half done")
        assert (client.text("/reading").count("Unread"), client.text("/reading").count("Draft")) == (1, 1)
        sign(client, paths["Mid"], **REPORT)
        assert (listed(), listed(show="reported")) == (["Old", "New"], ["Mid"])


def test_a_draft_goes_with_its_erased_study(console):
    kept, erased, by = samples.instance(), samples.instance(), Actor("test", "cli")
    for dataset in (kept, erased):
        console.client("radiologist").submit(f"{console.store(dataset)}/draft", findings="private")
        retractions.retract(console.local, console.key(dataset), by, "wrong")
    retractions.erase(console.local, console.key(erased), by)
    drafts.forget_orphans(console.local)
    assert [bool(drafts.load(console.local, "radiologist", console.key(one))) for one in (kept, erased)] == [
        True,
        False,
    ]


def test_a_draft_survives_a_lost_connection_and_the_report_prints_alone(console, browser):
    dataset, page = samples.instance(), console.page(browser, "radiologist")
    editor = f"{console.store(dataset)}/report"
    page.goto(editor)
    page.context.set_offline(True)
    page.get_by_label("Findings").fill("Written in a power cut")
    page.get_by_label("Impressions").fill("Normal")
    page.get_by_role("button", name="Sign as Ana Núñez").click()
    expect(page.get_by_role("alert")).to_contain_text("did not answer")
    expect(page.locator("#draft-state")).to_contain_text("kept in this browser")
    page.goto("about:blank")
    assert not drafts.load(console.local, "radiologist", console.key(dataset))

    page.context.set_offline(False)
    page.goto(editor)
    expect(page.get_by_label("Findings")).to_have_value("Written in a power cut")
    expect(page.locator("#draft-state")).to_have_text("The draft is saved.")
    assert page.evaluate("localStorage.length") == 0
    assert "Written in a power cut" in console.client("radiologist").text(editor)

    page.get_by_role("button", name="Sign as").click()
    expect(page.get_by_role("article")).to_contain_text("Signed by Ana Núñez")
    (sheet,) = pypdfium2.PdfDocument(page.pdf())
    printed = sheet.get_textpage().get_text_bounded()
    assert all(part in printed for part in ("Quispe, Rosa", "P1001", "Written in a power cut", "Ana Núñez"))
    assert not any(part in printed for part in ("Print", "Tag search", "English", "travels"))
    assert not drafts.load(console.local, "radiologist", console.key(dataset)) and not page.troubles


def test_the_history_begins_as_the_orders_reason(console):
    given = {
        "PatientName": "A",
        "PatientID": "H-1",
        "Modality": "CT",
        "RequestedProcedureDescription": "Head",
    }
    order = orders.create(
        console.archive, given | {"ReasonForTheRequestedProcedure": "A fall"}, author="test"
    )
    path = console.store(samples.instance(PatientID="H-1", StudyInstanceUID=order.study.partition(":")[2]))
    assert "History A fall Findings" in console.client("radiologist").text(f"{path}/report")
