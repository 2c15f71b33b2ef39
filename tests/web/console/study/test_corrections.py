import io

import pydicom
import pytest
from playwright.sync_api import expect

from edgenode.clinical import corrections
from edgenode.model.documents import new_document
from tests.support import samples


def attributes(console, dataset):
    return console.archive.study(console.key(dataset)).attributes


@pytest.mark.filterwarnings("ignore:Invalid value")
def test_the_form_changes_only_what_was_typed_keeps_the_old_value_and_undoes(console, browser):
    odd = {
        "PatientName": "Kispe^Rosa^María=キスペ",
        "PatientID": "C-1",
        "PatientBirthDate": "unknown",
        "PatientSex": "U",
    }
    first, second = samples.instance(**odd), samples.instance(**odd)
    path, page = console.store(first, second), console.page(browser, "clerk")
    page.goto(f"{path}/corrections")
    patient = page.get_by_role("group", name="Patient")
    patient.get_by_label("Given names").fill("Rosita")
    page.get_by_role("group", name="Referring physician").get_by_label("Family name").fill("Okafor")
    page.get_by_label("Reason").first.fill("Her card says so")
    page.get_by_role("button", name="Save the correction").click()
    row = page.get_by_role("row").filter(has_text="Rosita")
    expect(row).to_contain_text("Kispe, Rosa María")
    expect(row).to_contain_text("Her card says so")
    name = "Kispe^Rosita^María=キスペ"
    assert console.archive.study(console.key(first)).corrections == {
        "PatientName": name,
        "ReferringPhysicianName": "Okafor^Ana",
    }
    assert console.archive.study(console.key(second)).corrections == {"PatientName": name}

    client, file = console.client("clerk"), f"{path}/instances/{samples.digest(first)}/file"
    assert pydicom.dcmread(io.BytesIO(client.get(file).content)).PatientName == name
    assert samples.digest(client.get(f"{file}?original=1").content) == samples.digest(first)
    assert client.text("/studies", q="rosita").count("Kispe") == 2

    row.get_by_role("button", name="Undo").click()
    expect(page.get_by_text("The correction is undone")).to_be_visible()
    assert attributes(console, second)["PatientName"] == odd["PatientName"]


def test_a_refused_form_says_why_and_keeps_what_was_typed(console, browser):
    page = console.page(browser, "clerk")
    page.goto(f"{console.store(samples.instance())}/corrections")
    page.get_by_label("Patient ID").fill("A\\B")
    page.get_by_label("Reason").first.fill("typed with care")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("no backslash")
    expect(page.get_by_label("Reason").first).to_have_value("typed with care")


def test_a_refused_form_changes_nothing_and_so_can_be_sent_again(console):
    first, second = samples.instance(PatientID="W-1"), samples.instance(PatientID="W-1")
    path, client = console.store(first, second), console.client("clerk")
    form = {"StudyDescription": "Left knee", "all_studies": "on", "reason": "typed in haste"}
    client.submit(f"{path}/corrections", 400, PatientID="W\\2", **form)
    assert not console.archive.study(console.key(first)).corrections
    client.submit(f"{path}/corrections", PatientID="W-2", **form)
    assert attributes(console, first)["StudyDescription"] == "Left knee"
    assert console.archive.study(console.key(second)).corrections == {"PatientID": "W-2"}


def test_one_patient_is_merged_into_another(console):
    wrong, right = (
        samples.instance(PatientName="Temp^X", PatientID="M-1"),
        samples.instance(PatientName="Yupanqui^Sol", PatientID="M-2"),
    )
    path, client = console.store(wrong, right), console.client("clerk")
    assert console.key(right) in client.get(f"{path}/corrections?into=yupan").text
    client.submit(f"{path}/merge", into=console.key(right), reason="The same person")
    assert attributes(console, wrong)["PatientID"] == "M-2"
    assert "Other studies of this patient" in client.text(path)


def test_a_clash_between_sites_is_shown_and_settled(console):
    dataset, client = samples.instance(PatientID="K-1"), console.client("clerk")
    path, key = console.store(dataset), console.key(dataset)
    client.submit(f"{path}/corrections", PatientName="Here^Said", reason="ours")
    theirs = {"changes": {"PatientName": "There^Said"}, "clock": 1, "reason": "theirs"}
    console.archive.put([new_document("correction", "hub", b"its secret", key, theirs)])
    console.archive.try_catch_up_index()
    assert "Two sites corrected this study differently" in client.text(path)
    assert "Needs a check" in client.text("/corrections")
    assert client.text(f"{path}/corrections").count("Keep this value") == 2
    client.submit(f"{path}/corrections", PatientName="Here^Said", reason="settled")
    assert attributes(console, dataset)["PatientName"] == "Here^Said"
    assert not any(change.clash for change in corrections.history(console.archive, key))


def test_a_retracted_study_is_hidden_restorable_and_then_erased(console):
    dataset, clerk = samples.instance(PatientName="Retracted^Ria", PatientID="R-1"), console.client("clerk")
    path = console.store(dataset)
    clerk.submit(f"{path}/retract", reason="A test exposure")
    assert clerk.get(path).status_code == 404 and "Nothing matches" in clerk.text("/studies", q="R-1 ria")
    assert "A test exposure" in clerk.text("/corrections") and "In 30 days" in clerk.text("/corrections")
    clerk.submit(f"{path}/restore")
    assert "Retracted, Ria" in clerk.text(path)
    clerk.submit(f"{path}/retract", reason="Wrong after all")
    console.client("admin").submit(f"{path}/erase")
    assert not console.archive.blobs.present([samples.digest(dataset)])
    assert "Ria" not in clerk.text("/corrections") + console.client("admin").text("/audit")
