"""A project at its source: what it covers, and how copies come and go."""

import io

import pytest
from pydicom import uid

from edgenode.archive import ingest, removal, retrieve
from edgenode.archive.find import Query, find
from edgenode.deid import profile
from edgenode.deid.pixels import models, triage
from edgenode.deid.project import admin, consent, copier, ledger, projects, review
from edgenode.deid.project.preview import preview
from edgenode.model.errors import BadCall, BadConfig, NewerFormat, NotFound, OutOfSpace
from tests.deid.project.harness import ADMIN, copies, new_local_node, store, stored_copies, tally
from tests.support import harm, samples

pytestmark = pytest.mark.usefixtures("no_text_search")
ULTRASOUND = {"SOPClassUID": uid.UltrasoundImageStorage, "Modality": "US", "ManufacturerModelName": "Sono 1"}


def test_a_project_covers_past_and_future_studies_that_match_and_stays_out_of_searches(local):
    store(local, [*samples.study(2), samples.instance(Modality="MR")])
    projects.create(local, "ct", {"Modality": "CT"}, by=ADMIN)
    assert tally(local, "ct") == (0, 0, 2, 0)
    assert len(copies(local, "ct")) == 2
    store(local, [samples.instance(), samples.instance(BurnedInAnnotation="YES")])
    assert len(copies(local, "ct")) == 3
    assert ledger.counts(local, "ct") == ledger.Counts(3, 1, 0, 0, 2, 1, {triage.MARKED: 1})
    assert len(find(local.archive, Query(level="instance"))) == 5


def test_projects_cannot_be_linked_and_sites_that_share_a_key_make_the_same_copy(local, tmp_path):
    image = samples.instance(IssuerOfPatientID="MINSA")
    store(local, [image])
    projects.create(local, "other", by=ADMIN)
    line = projects.share_key(local, "lung", by=ADMIN)
    key = projects.parse_key(f"> The key:\r\n> {line[:40]}\r\n> {line[40:]}\r\n")
    with new_local_node(tmp_path, "second") as second:
        projects.create(second, "their-name", key=key, by=ADMIN)
        store(second, [image])
        assert copies(second, "their-name") == copies(local)
    (ours,), (other,) = copies(local), copies(local, "other")
    assert all(ours[k] != other[k] for k in ("PatientID", "StudyInstanceUID", "SOPInstanceUID"))
    with pytest.raises(BadCall, match="linked"):
        projects.create(local, "third", key=key, by=ADMIN)
    with pytest.raises(BadConfig, match="whole"):
        projects.parse_key(line[:20] + line[21:])
    with pytest.raises(NewerFormat):
        projects.parse_key(line.replace("key-1", "key-2"))


@pytest.mark.parametrize("name", ["", "../x", "LUNG", "a b", "x" * 64])
def test_a_bad_or_taken_name_is_refused(local, name):
    with pytest.raises(BadCall):
        projects.create(local, name, by=ADMIN)


def test_a_retraction_withdraws_copies_and_a_restoration_brings_them_back(local):
    images = samples.study(3)
    study = store(local, images)
    before = copies(local)
    local.archive.write("retraction", study, {"action": "retract", "digests": [samples.digest(images[0])]})
    assert sorted(copy.InstanceNumber for copy in copies(local)) == [2, 3]
    local.archive.write("retraction", study, {"action": "retract"})
    assert copies(local) == []
    local.archive.write("retraction", study, {"action": "restore", "digests": [samples.digest(images[0])]})
    local.archive.write("retraction", study, {"action": "restore"})
    assert copies(local) == before
    local.archive.write("retraction", study, {"action": "erase"})
    removal.sweep(local.archive)
    assert (copies(local), tally(local)) == ([], (0, 0, 0, 0))


def test_corrections_move_a_study_to_its_true_patient_and_out_of_a_filter(local):
    admin.change(local, "lung", selector={"physician": "Nunez^Ana"}, by=ADMIN)
    store(local, [samples.instance(PatientID="RIGHT-1")])
    study = store(local, [samples.instance(PatientID="WRONG-1")])
    assert len({copy.PatientID for copy in copies(local)}) == 2
    local.archive.write("correction", study, {"changes": {"PatientID": "RIGHT-1", "PatientSex": "M"}})
    merged = copies(local)
    assert (len({(c.PatientID, c.StudyDate) for c in merged}), sorted(c.PatientSex for c in merged)) == (
        1,
        ["F", "M"],
    )

    documents = local.archive_for("lung").catalog.changes("", 100).documents
    local.archive.write("correction", study, {"changes": {"PatientName": "Quispe^Rosa Maria"}})
    assert copies(local) == merged
    assert local.archive_for("lung").catalog.changes("", 100).documents == documents, "nothing is sent again"
    local.archive.write("correction", study, {"changes": {"ReferringPhysicianName": "Okoro^Ben"}})
    assert len(copies(local)) == 1


def test_a_study_with_two_patients_is_withheld_until_corrected(local):
    first = samples.instance()
    study = store(local, [first])
    assert len(copies(local)) == 1
    store(local, [samples.instance(StudyInstanceUID=first.StudyInstanceUID, PatientID="OTHER")])
    assert (copies(local), ledger.counts(local, "lung").reasons) == ([], {ledger.TWO_PATIENTS: 2})
    with pytest.raises(BadCall, match="correct it"):
        review.approve(local, "lung", review.queue(local, "lung")[0].id, by=ADMIN)
    local.archive.write("correction", study, {"changes": {"PatientID": "P1001"}})
    assert len(copies(local)) == 2


def test_an_opt_out_withdraws_at_once_and_holds_for_future_studies_and_projects(local):
    store(local, [samples.instance(), samples.instance(PatientID="STAYS")])
    before = copies(local)
    assert admin.set_consent(local, " P1001 ", opted_out=True, by=ADMIN) == (1, False)
    assert len(stored_copies(local)) == 1
    later = store(local, [samples.instance()])
    projects.create(local, "later", by=ADMIN)
    assert (len(copies(local)), len(copies(local, "later"))) == (1, 1)
    assert admin.set_consent(local, "P1001", opted_out=False, project="lung", by=ADMIN).still_out

    local.archive.write("retraction", later, {"action": "retract"})
    admin.set_consent(local, "P1001", opted_out=False, by=ADMIN)
    assert copies(local) == before
    admin.set_consent(local, "P1001", opted_out=True, project="later", by=ADMIN)
    assert (len(copies(local)), len(copies(local, "later"))) == (2, 1)


def test_a_hub_obeys_an_opt_out_made_before_the_first_study_and_only_from_the_patients_site(local, tmp_path):
    admin.set_consent(local, "P1001", opted_out=True, by=ADMIN)
    study = store(local, [samples.instance()])
    local.archive.try_catch_up_index()
    consent.announce(local)
    with new_local_node(tmp_path, "hub") as hub:
        projects.create(hub, "lung", by=ADMIN)
        store(hub, [samples.instance()])
        hub.archive.put(local.archive.documents(study))
        hub.archive.write("consent", study, {"research": True, "turn": 99})
        assert (len(copies(hub)), tally(hub)) == (1, (1, 0, 0, 0))
        admin.set_consent(local, "P1001", opted_out=False, by=ADMIN)
        hub.archive.put(local.archive.documents(study))
        assert tally(hub) == (1, 0, 1, 0)


def test_a_full_disk_stops_copies_and_not_withdrawals(local):
    def full():
        raise OutOfSpace("The disk is full.")

    study = store(local, [samples.instance()])
    assert len(copies(local)) == 1
    store(local, [samples.instance()])
    local.archive.write("retraction", study, {"action": "retract"})
    local.archive.ensure_space = full
    with pytest.raises(OutOfSpace):
        copier.update(local, "lung")
    assert (stored_copies(local), tally(local)) == ([], (0, 0, 1, 0))


def test_a_mask_releases_its_device_only_and_a_changed_one_withdraws_first(local):
    store(local, [*samples.study(2, **ULTRASOUND), samples.instance(**ULTRASOUND, rows=32)])
    store(local, [samples.instance(**ULTRASOUND, SoftwareVersions="2.0")])
    assert (copies(local), tally(local)) == ([], (0, 4, 0, 0))
    first = review.queue(local, "lung")[0]
    assert (first.device, str(first.reason), first.rows) == ("Synthetic Sono 1", triage.ULTRASOUND, 16)
    for boxes in ([], [(16, 0, 4, 4)], [(0, 0, 0, 4)], [(0, 0, 4)], [(0.5, 0, 4, 4)]):
        with pytest.raises(BadCall):
            review.add_mask(local, "lung", first.id, boxes, by=ADMIN)

    review.add_mask(local, "lung", first.id, [(0, 0, 99, 2)], by=ADMIN)
    store(local, [samples.instance(**ULTRASOUND)])
    assert [(c.pixel_array[:2].any(), c.pixel_array[2].any()) for c in copies(local)] == [(False, True)] * 3
    mask_id = review.add_mask(local, "lung", first.id, [(0, 0, 16, 5)], by=ADMIN)
    assert stored_copies(local) == []
    assert [copy.pixel_array[:5].any() for copy in copies(local)] == [False] * 3
    review.remove_mask(local, "lung", mask_id, by=ADMIN)
    assert (stored_copies(local), copies(local), tally(local)) == ([], [], (0, 5, 0, 0))


def test_a_review_releases_or_refuses_one_object_and_is_remembered(local):
    store(local, samples.study(2, **ULTRASOUND))
    copier.update(local, "lung")
    good, bad = (item.id for item in review.queue(local, "lung"))
    assert review.picture(local, "lung", good, by=ADMIN).startswith(b"\x89PNG")
    review.approve(local, "lung", good, by=ADMIN)
    assert not copier.make_now(local, "lung", good)
    review.refuse(local, "lung", bad, by=ADMIN)
    review.add_mask(local, "lung", good, [(0, 0, 1, 1)], by=ADMIN)
    assert (len(copies(local)), tally(local)) == (1, (1, 0, 0, 1))
    admin.change(local, "lung", closed=True, by=ADMIN)
    assert stored_copies(local) == []
    admin.change(local, "lung", closed=False, by=ADMIN)
    assert (len(copies(local)), tally(local)) == (1, (1, 0, 0, 1))


def test_a_damaged_image_does_not_hold_up_the_proposals_for_others(local, monkeypatch):
    store(local, [samples.instance(**ULTRASOUND)])
    copier.update(local, "lung")
    harm.flip_object(local.archive, review.queue(local, "lung")[0].digest)
    monkeypatch.setattr(models, "available", lambda: True)
    assert [copier.propose_next(local, "lung") for _ in range(2)] == [True, False]


def test_a_new_profile_withdraws_every_copy_before_it_makes_any(local):
    store(local, samples.study(2))
    assert all(copy.StudyDate for copy in copies(local))
    admin.change(local, "lung", profile=profile.load("basic"), by=ADMIN)
    assert stored_copies(local) == []
    assert [copy.StudyDate for copy in copies(local)] == ["", ""]


def test_a_copy_that_a_power_cut_left_unlisted_is_erased_and_a_lost_one_is_made_again(local):
    store(local, [samples.instance()])
    kept = copies(local)
    stray = io.BytesIO(samples.dataset_bytes(samples.instance()))
    archive = local.archive_for("lung")
    ingest.store(archive, stray, uid.ExplicitVRLittleEndian, ingest.Source("project"))
    (copy,) = retrieve.of_study(archive, f"{archive.origin}:{kept[0].StudyInstanceUID}")
    archive.blobs.delete([copy.digest])
    archive.write_receipts([(copy.study, copy.digest)], "lost")
    ledger.repair(local, projects.get(local, "lung"))
    assert copies(local) == kept


def test_a_rebuilt_index_changes_nothing_downstream(local, tmp_path):
    store(local, samples.study(2))
    before = copies(local)
    documents = local.archive_for("lung").catalog.changes("", 100).documents
    local.archive.index.reset()
    assert copies(local) == before
    assert local.archive_for("lung").catalog.changes("", 100).documents == documents


def test_an_instance_held_elsewhere_waits_and_unreadable_pixels_are_withheld(local):
    image = samples.instance()
    study = store(local, [image])
    local.archive.blobs.delete([samples.digest(image)])
    local.archive.write_receipts([(study, samples.digest(image))], "evicted")
    store(local, [samples.instance(PixelData=b"\0\0")])
    assert (copies(local), tally(local)) == ([], (0, 1, 1, 0))
    assert len(local.archive.documents(study, "request")) == 1
    store(local, [image])
    assert len(copies(local)) == 1


def test_preview_shows_before_and_after_and_stores_nothing(local):
    with pytest.raises(NotFound):
        preview(local, "lung", by=ADMIN)
    store(local, [samples.instance()])
    result = preview(local, "lung", by=ADMIN)
    assert (str(result.withheld), stored_copies(local)) == ("", [])
    rows = {row.attribute: row[1:] for row in result.rows}
    assert rows["PatientID"] == ("P1001", copies(local)[0].PatientID)
    assert (rows["StudyDescription"], rows["Rows"]) == (("CT head", None), ("16", "16"))


def test_reidentification_needs_a_reason_and_is_audited_even_when_it_finds_nobody(local):
    study = store(local, [samples.instance(PatientID="OTHER"), samples.instance()])
    copy = copies(local)[0]
    found = {
        one.key
        for c in copies(local)
        for pseudonym in (c.PatientID, c.StudyInstanceUID)
        for one in admin.reidentify(local, "lung", pseudonym, "incidental finding", by=ADMIN)
    }
    assert study in found and len(found) == 2
    with pytest.raises(BadCall, match="reason"):
        admin.reidentify(local, "lung", copy.PatientID, " ", by=ADMIN)
    with pytest.raises(NotFound):
        admin.reidentify(local, "lung", "P1", "curiosity", by=ADMIN)
    entries = local.private.rows("SELECT actor, study, detail FROM audit WHERE action = 'reidentify'")
    assert [(e["actor"], e["study"] in found) for e in entries] == [("admin", True)] * 4 + [("admin", False)]
    assert "incidental finding" in entries[0]["detail"]
