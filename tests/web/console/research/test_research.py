import io
import zipfile

import numpy as np
import pydicom
import pytest
from playwright.sync_api import expect

from edgenode.deid.project import copier, ledger, review
from edgenode.runtime import audit
from tests.support import samples
from tests.web.console.harness import serving, words


@pytest.fixture
def source(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("source") / "node") as console:
        flat = np.full((100, 200), 900, "<u2").tobytes()
        marked = samples.study(
            3, rows=100, columns=200, PixelData=flat, BurnedInAnnotation="YES", StationName="A"
        )
        console.store(samples.instance(), *marked)
        yield console


def start(source, name):
    source.client("admin").submit("/research", name=name)
    copier.update(source.local, name)


def exported(source, name):
    with zipfile.ZipFile(
        io.BytesIO(source.client("coordinator").get(f"/research-copies?project={name}").content)
    ) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    assert all(path.encode() in files["manifest.csv"] for path in files if path.endswith(".dcm"))
    assert not any(b"Quispe" in data or b"P1001" in data for data in files.values())
    return [pydicom.dcmread(io.BytesIO(data)) for path, data in files.items() if path.endswith(".dcm")]


def test_a_coordinator_gets_counts_and_copies_and_no_identity(source):
    start(source, "counts")
    coordinator = source.client("coordinator")
    page = coordinator.text("/research/counts")
    assert "Released 1" in page and "Withheld 3" in page and "burned-in text" in page
    for path in ("/", "/research", "/research/counts"):
        assert not any(
            word in coordinator.get(path).text for word in ("Quispe", "P1001", "/studies", "/items")
        )
    assert len(exported(source, "counts")) == 1


def test_a_drawn_mask_is_applied_and_a_refused_image_stays_out(source, browser):
    start(source, "masks")
    page = source.page(browser, "admin")
    page.goto("/research/masks")
    page.get_by_role("link", name="Review").first.click()
    box = page.locator("#masking image").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.5, box["y"] + box["height"] * 0.3)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.1, box["y"] + box["height"] * 0.1)
    page.mouse.up()
    expect(page.locator("#boxes")).to_have_value("20 10 80 20")
    page.get_by_role("button", name="Approve and release").click()
    expect(page.get_by_text("It is released")).to_be_visible()
    (copy,) = (one for one in exported(source, "masks") if one.Rows == 100)
    changed = np.argwhere(copy.pixel_array != 900)
    assert (changed.min(0).tolist(), changed.max(0).tolist()) == ([10, 20], [29, 99])

    page.get_by_role("link", name="Review").first.click()
    page.get_by_role("button", name="Refuse").click()
    expect(page.get_by_text("It is kept out")).to_be_visible()
    copier.update(source.local, "masks")
    counts = ledger.counts(source.local, "masks")
    assert (counts.released, counts.withheld, counts.refused) == (2, 1, 1) and not page.troubles


def test_a_devices_mask_releases_all_its_images_until_it_is_removed(source):
    start(source, "device")
    admin = source.client("admin")
    item = f"/research/device/items/{review.queue(source.local, 'device')[0].id}"
    assert "four whole numbers" in words(admin.submit(item, 400, verdict="approve", boxes="1 2 3"))
    admin.submit(item, verdict="approve", boxes="0, 0, 200, 20\r\n", whole_device="on")
    copier.update(source.local, "device")
    assert len(exported(source, "device")) == 4
    admin.submit(f"/research/device/masks/{review.masks(source.local, 'device')[0].id}/remove")
    assert len(exported(source, "device")) == 1


def test_an_administrator_reidentifies_on_the_record_and_opts_a_patient_out(source):
    start(source, "consent")
    admin, (copy,) = source.client("admin"), exported(source, "consent")
    assert "Quispe, Rosa" in words(
        admin.submit("/research/consent/reidentify", 200, pseudonym=copy.PatientID, reason="A finding")
    )
    assert audit.search(source.local.private, audit.Filter("user:admin", "reidentify"), limit=1)
    admin.submit("/research-consent", patient="P1001")
    assert not exported(source, "consent")
    admin.submit("/research-consent", patient="P1001", opt_in="")
    copier.update(source.local, "consent")
    assert len(exported(source, "consent")) == 1
