"""When copies leave: the cohort, delays, sign-off, exports, and the check after an upgrade."""

import csv
import json
from datetime import date, timedelta

import numpy as np
import pydicom
import pytest
from pydicom import Dataset, uid

from edgenode.deid import pseudonyms
from edgenode.deid.pixels import models, triage
from edgenode.deid.project import admin, cohorts, copier, frozen, ledger, projects, review, roster, sign_off
from edgenode.deid.project.policy import Cohort
from edgenode.model.errors import BadCall, NotFound
from tests.deid.drawing import draw, real
from tests.deid.project.harness import ADMIN, copies, store, stored_copies, tally
from tests.support import samples


def days_later(monkeypatch, days):
    class Later(date):
        @classmethod
        def today(cls):
            return date.today() + timedelta(days)

    monkeypatch.setattr(copier, "date", Later)


def test_a_cohort_narrows_the_filter_and_a_small_count_is_not_told(local):
    admin.change(local, "lung", selector={"Modality": {"$ne": "MR"}}, by=ADMIN)
    store(local, [samples.instance(PatientID=f"A-{n}", BodyPartExamined="CHEST") for n in range(5)])
    child = {"PatientBirthDate": "20200601", "PatientSex": "M", "StudyDate": "20240229", "Modality": "DX"}
    store(local, [samples.instance(**child, BodyPartExamined="MARISOL"), samples.instance(Modality="MR")])
    assert cohorts.census(local, "lung", Cohort()) == (6, 6, False, ["CT", "DX"], ["CHEST"], ["clinic"])
    adults = {
        "sexes": {"F"},
        "youngest": 53,
        "last_month": "2024-01",
        "body_parts": {"CHEST"},
        "modalities": {"CT"},
    }
    for name, value in adults.items():
        assert cohorts.census(local, "lung", Cohort(**{name: value})).studies == 5
    assert cohorts.census(local, "lung", Cohort(sites={"north"}))[:3] == (0, 0, False)
    children = Cohort(oldest=3, first_month="2024-02")
    assert cohorts.census(local, "lung", children)[:3] == (0, 0, True)
    assert len(copies(local)) == 6
    admin.change(local, "lung", policy={"cohort": children}, by=ADMIN)
    assert [copy.Modality for copy in stored_copies(local)] == ["DX"]
    for wrong in ({"first_month": "2024-01-31"}, {"youngest": 95}, {"youngest": 9, "oldest": 8}):
        with pytest.raises(BadCall):
            Cohort(**wrong)


@pytest.mark.parametrize("dated", [0, 4000])
def test_a_recent_scan_waits_for_its_subjects_own_delay(local, monkeypatch, dated):
    store(local, [samples.instance()])
    (old,) = copies(local)
    store(local, [samples.instance(StudyDate=f"{date.today() + timedelta(dated):%Y%m%d}")])
    delay = pseudonyms.delay_days(projects.get(local, "lung").key, pseudonyms.Subject(old.PatientID, 0))
    assert (copies(local), ledger.counts(local, "lung").delayed) == ([old], 1)
    assert len(roster.listing(local, "lung")[0].visits) == 1
    days_later(monkeypatch, delay - 1)
    assert copies(local) == [old]
    days_later(monkeypatch, delay)
    assert len(copies(local)) == 2


def test_a_project_can_ask_for_recent_scans_at_once(local):
    store(local, [samples.instance(StudyDate="", AcquisitionDate=f"{date.today():%Y%m%d}")])
    assert copies(local) == []
    admin.change(local, "lung", policy={"at_once": True}, by=ADMIN)
    assert len(copies(local)) == 1
    assert any("true dates" in str(caution) for caution in projects.cautions(projects.get(local, "lung")))


def test_copies_wait_for_sign_off_and_the_sheet_shows_them_masked(local, with_ocr):
    admin.change(local, "lung", policy={"sign_off": True}, by=ADMIN)
    named = real("693_UNCR.dcm", 2)
    ink = draw(named, "Jane Doe", (8, 8))
    store(local, [named, *samples.study(2), samples.instance(BurnedInAnnotation="YES")])
    assert (copies(local), ledger.counts(local, "lung").unsigned) == ([], 3)
    masked, plain = sign_off.waiting(local, "lung")
    assert (masked.masked, plain.masked) == (1, 0)
    assert not np.asarray(sign_off.picture(local, "lung", masked.sample[0]))[ink].any()
    with pytest.raises(NotFound):
        sign_off.picture(local, "lung", review.queue(local, "lung")[0].id)

    sign_off.hold_back(local, "lung", plain.items, by=ADMIN)
    assert sign_off.sign(local, "lung", masked.items + plain.items, by=ADMIN) == 1
    (copy,) = copies(local)
    assert len(np.unique(copy.pixel_array[ink])) == 1
    admin.change(local, "lung", policy={"sign_off": False, "auto_mask": True}, by=ADMIN)
    assert copies(local) == [copy], "what was held back waits for a reviewer, whatever else changes"
    review.approve(local, "lung", plain.items[0], by=ADMIN)
    assert len(copies(local)) == 2


def test_automatic_masks_come_and_go_with_the_policy(local):
    store(local, [samples.instance(SOPClassUID=uid.UltrasoundImageStorage, Modality="US")])
    for allowed in (False, True, False):
        admin.change(local, "lung", policy={"auto_mask": allowed}, by=ADMIN)
        assert len(copies(local)) == allowed


def test_images_wait_while_the_extra_is_missing_and_flow_once_it_is_there(local, with_ocr, monkeypatch):
    store(local, [samples.instance(rows=32)])
    with monkeypatch.context() as patch:
        patch.setattr(models, "available", lambda: False)
        assert "ocr extra" in str(projects.cautions(projects.get(local, "lung"))[0])
        assert copies(local) == []
        assert list(ledger.counts(local, "lung").reasons) == [triage.NO_OCR]
    assert len(copies(local)) == 1


def test_a_frozen_export_keeps_its_copies_apart_from_withdrawn_ones(local):
    admin.change(local, "lung", selector={"physician": "Nunez^Ana"}, by=ADMIN)
    store(
        local,
        [samples.instance(), samples.instance(PatientID="B-2"), samples.instance(BurnedInAnnotation="YES")],
    )
    copier.update(local, "lung")
    assert [frozen.freeze(local, "lung", by=ADMIN).number for _ in range(2)] == [1, 1]
    store(local, [samples.instance()])
    assert frozen.freeze(local, "lung", by=ADMIN)[::3] == (2, 1)
    assert "1 more copies were pending" in frozen.contents(local, "lung", 2, by=ADMIN)[1]
    assert tally(local)[0] + 1 == len(copies(local))
    selection, sheet, _ = frozen.contents(local, "lung", 1, by=ADMIN)
    assert len(selection.entries) == 2 and "Nunez" not in sheet and "WARNING" not in sheet
    assert all(part in sheet for part in ("Subjects: 2", "Modified Dates", f"1  {triage.MARKED}"))
    admin.set_consent(local, "B-2", opted_out=True, by=ADMIN)
    selection, sheet, gone = frozen.contents(local, "lung", 1, by=ADMIN)
    assert (len(selection.entries), gone, "withdrawn" in sheet) == (1, 1, True)
    with pytest.raises(NotFound):
        frozen.contents(local, "lung", 3, by=ADMIN)


def exported(node, folder):
    node.cli("project", "export", folder, "--project", "tb")
    files = [folder / row["file"] for row in csv.DictReader((folder / "manifest.csv").open())]
    return {int(pydicom.dcmread(file).InstanceNumber): file.read_bytes() for file in files}


def test_after_an_upgrade_copies_stay_and_those_that_fail_go_to_review(network, tmp_path, with_ocr):
    named, finding = real("RG1_UNCR.dcm", 4, InstanceNumber=1), Dataset()
    draw(named, "Оксана Коваль", (4, 150), angle=90, contrast=0.2)
    finding.update({"RelationshipType": "CONTAINS", "ValueType": "TEXT", "TextValue": "Tuberculosis hakuna"})
    images = [
        named,
        samples.instance(
            InstanceNumber=2, SOPClassUID=uid.BasicTextSRStorage, PixelData=None, ContentSequence=[finding]
        ),
        samples.instance(InstanceNumber=3, SeriesNumber=20240131),
        samples.instance(InstanceNumber=4, IssuerOfPatientID="MOH"),
        samples.instance(InstanceNumber=5, PatientID="UNKNOWN", rows=64),
    ]
    for number, image in enumerate(images):
        (tmp_path / f"{number}.dcm").write_bytes(samples.part10(image))
    node = network.node("hub", "regional", start=False, release="0.1.0")
    node.cli("import", *tmp_path.glob("*.dcm"))
    node.cli("project", "create", "tb", "--profile", "descriptive")
    before = exported(node, tmp_path / "before")
    assert len(before) == 5

    node.upgrade()
    assert exported(node, tmp_path / "after") == {4: before[4], 5: before[5]}
    counts = json.loads(node.cli("project", "status", "tb", "--json").stdout)
    assert (counts["released"], counts["flagged"], counts["patients"]) == (5, 3, 3)
    assert "fail today's checks: 3" in json.dumps(node.status()["alarms"])
    queue = json.loads(node.cli("project", "review", "tb", "--json").stdout)
    items = {
        word: row["item"]
        for row in queue
        for word in ("finding", "SeriesNumber", "text")
        if word in row["reason"]
    }
    node.cli("project", "refuse", "tb", items["finding"])
    node.cli("project", "approve", "tb", items["SeriesNumber"])
    node.cli("project", "approve", "tb", items["text"], "--proposed")
    after = exported(node, tmp_path / "after")
    assert sorted(after) == [1, 3, 4, 5] and not node.status()["alarms"]
    for number in (1, 3):
        old, new = (pydicom.dcmread(pydicom.filebase.DicomBytesIO(one[number])) for one in (before, after))
        assert before[number] != after[number]
        assert all(old[key] == new[key] for key in ("PatientID", "StudyDate", "SOPInstanceUID"))
