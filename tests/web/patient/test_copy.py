"""The patient's copy, and a link to it."""

import io
import json
import re
import time
import zipfile

import numpy as np
import pydicom
import pypdfium2
import pytest
from playwright.sync_api import expect
from pydicom.data import get_testdata_file
from pydicom.fileset import FileSet

from edgenode.clinical import corrections, retractions
from edgenode.clinical.common import Actor
from edgenode.files import captures
from edgenode.web.patient import shares
from tests.files import pictures
from tests.support import needs, samples
from tests.support.nodes import Node
from tests.web.console.harness import PHONE, encapsulated_pdf, new_page, serving, words

NAME, CLERK = "Иванова^<b>Inés", Actor("user:clerk", "console")


def sign(console, path, dataset, impression="A <nodule> & no more."):
    place = {
        "series": dataset.SeriesInstanceUID,
        "image": samples.digest(dataset),
        "frame": 0,
        "window": [90, 200],
    }
    length = {
        "kind": "length",
        "points": [[1, 1], [9, 7]],
        "values": [{"name": "length", "value": 10, "unit": "mm"}],
    }
    marks = json.dumps([place | length, place | {"kind": "key", "points": [], "values": []}])
    console.client("radiologist").submit(f"{path}/report", impression=impression, marks=marks)


def text_of(pdf):
    return " ".join(page.get_textpage().get_text_bounded() for page in pypdfium2.PdfDocument(pdf))


def test_a_copy_opens_in_other_programs_and_in_a_browser_with_no_network(console, browser, tmp_path):
    shared = {"StudyInstanceUID": samples.uid(), "PatientName": NAME, "StudyID": None}
    images = samples.study(2, syntax=pydicom.uid.ImplicitVRLittleEndian, **shared)
    ecg = pydicom.dcmread(get_testdata_file("waveform_ecg.dcm"))
    ecg.update({"StudyInstanceUID": shared["StudyInstanceUID"], "PatientID": "P1001", "PatientName": "X"})
    others = [samples.instance(frames=30, **shared), samples.instance(PixelData=b"12", **shared), ecg]
    path = console.store(*images, *others, encapsulated_pdf("Lab", **shared), samples.instance())
    sign(console, path, images[0])
    zipfile.ZipFile(io.BytesIO(console.client("clerk").get(f"{path}/copy/zip").content)).extractall(
        cd := tmp_path / "cd"
    )
    assert all(re.fullmatch(r"[A-Z0-9_]{1,8}(\.[A-Z0-9]{3})?", one.name) for one in cd.rglob("*"))
    assert samples.validation_errors(cd / "DICOMDIR") == []
    assert "E: " not in needs.run_dcmtk("dcmdump", cd / "DICOMDIR").stdout
    listed = {one.SOPInstanceUID: one.load() for one in FileSet(cd / "DICOMDIR")}
    assert len(listed) == 10 and {one.StudyInstanceUID for one in listed.values()} == {
        shared["StudyInstanceUID"]
    }
    first = listed[images[0].SOPInstanceUID]
    assert (
        np.array_equal(first.pixel_array, images[0].pixel_array)
        and not first.file_meta.TransferSyntaxUID.is_implicit_VR
    )
    text = text_of(cd / "REPORT.PDF")
    assert all(
        part in text for part in ("<b>Inés", "A <nodule> & no more.", "1. 10 mm", "Signed by Ana Núñez")
    )
    assert "Иванова" in text or "cannot be printed" in text

    page = new_page(browser, cd.as_uri(), java_script_enabled=False, offline=True)
    page.goto((cd / "INDEX.HTM").as_uri())
    expect(page.get_by_text("Иванова, <b>Inés")).to_be_visible()
    assert page.locator("img").evaluate_all("all => all.map(one => one.naturalWidth > 0)") == [True] * (
        1 + 2 + 24 + 1 + 1
    )
    assert page.troubles == []


def test_the_command_writes_a_folder_or_a_zip_and_never_mixes_patients(console, tmp_path):
    path = console.store(dataset := samples.instance(PatientName="محمد^Ali"))
    sign(console, path, dataset)
    node, uid = Node(console.local.folder, "clinic"), dataset.StudyInstanceUID
    node.cli("copy", uid, tmp_path / "stick", "--language", "es")
    node.cli("copy", uid, tmp_path / "copy.zip")
    files = {
        str(one.relative_to(tmp_path / "stick")) for one in (tmp_path / "stick").rglob("*") if one.is_file()
    }
    assert files == set(zipfile.ZipFile(tmp_path / "copy.zip").namelist())
    assert "Paciente: ????, Ali" in text_of(tmp_path / "stick/REPORT.PDF")
    assert "INDEX.HTM" in text_of(tmp_path / "stick/REPORT.PDF")
    assert "holds a copy already" in node.cli("copy", uid, tmp_path / "stick", check=False).stderr
    console.store(samples.instance(StudyInstanceUID=uid, PatientID="OTHER"))
    assert "more than one patient ID" in node.cli("copy", uid, tmp_path / "other", check=False).stderr


@pytest.fixture
def sharing(tmp_path):
    with serving(tmp_path / "node", sharing={"enabled": True}) as console:
        yield console


def make_link(console, path):
    page = console.client("clerk").submit(f"{path}/share", 200, days=2).text
    return re.search(r"/share/[\w-]+/", page)[0], re.search(r'id="pin">([0-9 ]+)', page)[1]


def enter(console, link, pin):
    visitor = console.client()
    visitor.csrf = re.search(r'name="csrf" value="(\w+)"', visitor.get(link).text)[1]
    return visitor, visitor.post(link, data={"csrf": visitor.csrf, "pin": pin})


def test_links_are_off_unless_allowed(console):
    path = console.store(samples.instance())
    assert "not allowed links" in console.client("clerk").text(f"{path}/copy")
    console.client("clerk").submit(f"{path}/share", 403, days=2)


def test_a_phone_opens_a_link_with_its_pin_until_it_is_revoked(sharing, browser):
    cv2 = pytest.importorskip("cv2")
    path = sharing.store(dataset := samples.instance(), samples.instance(StudyDescription="A prior"))
    sign(sharing, path, dataset)
    clerk = sharing.page(browser, "clerk")
    clerk.goto(f"{path}/copy")
    clerk.get_by_role("button", name="Make a link").click()
    picture = cv2.imdecode(np.frombuffer(clerk.locator(".qr").screenshot(), np.uint8), cv2.IMREAD_GRAYSCALE)
    picture = cv2.resize(picture, None, fx=2, fy=2)
    address, pin = cv2.QRCodeDetectorAruco().detectAndDecode(picture)[0], clerk.inner_text("#pin")
    assert address == clerk.inner_text(".secret")
    phone = new_page(browser, sharing.url, **PHONE)
    phone.goto(address)
    assert "Quispe" not in phone.content()
    phone.get_by_label("PIN").fill(pin)
    phone.get_by_role("button", name="Open").click()
    expect(phone.get_by_text("A <nodule> & no more.")).to_be_visible()
    expect(phone.get_by_alt_text("Key image 1")).to_have_js_property("naturalWidth", 900)
    assert len(zipfile.ZipFile(io.BytesIO(phone.request.get(address + "images.zip").body())).namelist()) == 11
    assert phone.request.get(f"{path}/zip", max_redirects=0).status == 303
    clerk.goto(f"{path}/copy")
    clerk.get_by_role("button", name="Revoke").click()
    expect(clerk.get_by_text("The link no longer works.")).to_be_visible()
    assert phone.reload().status == 404 and clerk.troubles == phone.troubles == []
    rows = sharing.local.private.rows(
        "SELECT actor, action FROM audit WHERE actor LIKE 'link:%' OR action = 'share'"
    )
    assert [row[1] for row in rows] == ["share", "sign-in", "view", "export", "share"]
    assert address.split("/")[-2] not in "".join(sharing.local.private.one("SELECT link, pin FROM shares"))


def test_a_link_serves_a_clip_in_ranges_as_phones_need(sharing, tmp_path):
    destination = captures.new_study(sharing.archive, {"PatientName": "A", "PatientID": "1"}, "batch")
    with pictures.clip(tmp_path / "a.mp4").open("rb") as file:
        captures.store(sharing.archive, file, "clip", destination)
    sharing.archive.try_catch_up_index()
    link, pin = make_link(sharing, f"/studies/{destination.study}")
    visitor, _ = enter(sharing, link, pin)
    address = link + re.search(r'<video src="(.*?)"', visitor.get(link).text)[1]
    reply = visitor.get(address, headers={"Range": "bytes=4-7"})
    assert (reply.status_code, reply.headers["Content-Type"], reply.content) == (206, "video/mp4", b"ftyp")


def test_wrong_pins_lock_a_link_and_one_pin_opens_no_other(sharing):
    (link, pin), (other, _) = (make_link(sharing, sharing.store(samples.instance())) for _ in range(2))
    visitor, _ = enter(sharing, link, pin)
    assert "Quispe" in visitor.text(link)
    visitor.cookies.set("edgenode-clinic-link-2", visitor.cookies["edgenode-clinic-link-1"])
    assert all("PIN" in visitor.text(other + name) for name in ("", "images.zip", "IHE_PDI/00000001.JPG"))
    replies = [enter(sharing, link, "abc")[1] for _ in range(shares.MAX_WRONG_PINS)]
    assert "Tries left: 9" in words(replies[0]) and visitor.get(link).status_code == 404


@pytest.mark.parametrize("change", ["later", "earlier", "corrected", "retracted", "turned off"])
def test_a_link_closes(sharing, monkeypatch, change):
    link, pin = make_link(sharing, sharing.store(dataset := samples.instance()))
    (visitor, _), key, now = enter(sharing, link, pin), sharing.key(dataset), time.time()
    assert "Quispe" in visitor.text(link)
    if change == "corrected":
        corrections.correct(sharing.local, [key], {"PatientID": "ANOTHER"}, CLERK, "A slip")
    elif change == "retracted":
        retractions.retract(sharing.local, key, CLERK, "A slip")
    elif change == "turned off":
        Node(sharing.local.folder, "clinic").configure("sharing", enabled=False)
        sharing.local.config.reload()
    else:
        monkeypatch.setattr(shares.time, "time", lambda: now + (2.01 if change == "later" else -400) * 86400)
    assert visitor.get(link).status_code == 404
