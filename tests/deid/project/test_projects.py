"""A project at its source: what it covers, and how copies come and go."""

import io

import pydicom
import pytest
from pydicom import uid

from edgenode.archive import ingest, removal, retrieve
from edgenode.archive.find import Query, find
from edgenode.archive.local_node import Site
from edgenode.clinical.common import Actor
from edgenode.deid import profile
from edgenode.deid.pixels import ocr, triage
from edgenode.deid.project import admin, consent, copier, export, ledger, projects, review
from edgenode.deid.project.preview import preview
from edgenode.model.errors import BadCall, BadConfig, NewerFormat, NotFound, OutOfSpace
from tests.support import harm, samples

pytestmark = pytest.mark.usefixtures("without_ocr")
ADMIN = Actor("admin", "cli")
ULTRASOUND = {"SOPClassUID": uid.UltrasoundImageStorage, "Modality": "US", "ManufacturerModelName": "Sono 1"}


def new_site(folder, name="clinic"):
    return Site.create(folder / name, {"node": {"name": name, "role": "clinic"}})


@pytest.fixture
def site(tmp_path):
    with new_site(tmp_path) as site:
        projects.create(site, "lung", by=ADMIN)
        yield site


def store(site, datasets):
    """Returns the key of the last one's study."""
    for dataset in datasets:
        data = io.BytesIO(samples.dataset_bytes(dataset))
        stored = ingest.store(
            site.archive, data, dataset.file_meta.TransferSyntaxUID, ingest.Source("import")
        )
    return stored.study


def stored_copies(site, name="lung"):
    selection = export.select(site, name, by=ADMIN)
    files = (b"".join(export.file_pieces(selection, entry)) for entry in selection.entries)
    found = [pydicom.dcmread(io.BytesIO(file)) for file in files]
    # What is withdrawn is off the disk too.
    assert len(list(site.archive_for(name).stores.objects.names())) == len(found)
    return found


def copies(site, name="lung"):
    copier.update(site, name)
    return stored_copies(site, name)


def tally(site, name="lung"):
    counts = ledger.counts(site, name)
    return counts.released, counts.withheld, counts.pending, counts.refused


def test_a_project_covers_past_and_future_studies_that_match_and_stays_out_of_searches(site):
    store(site, [*samples.study(2), samples.instance(Modality="MR")])
    projects.create(site, "ct", {"Modality": "CT"}, by=ADMIN)
    assert tally(site, "ct") == (0, 0, 2, 0)
    assert len(copies(site, "ct")) == 2
    store(site, [samples.instance(), samples.instance(BurnedInAnnotation="YES")])
    assert len(copies(site, "ct")) == 3
    assert ledger.counts(site, "ct") == ledger.Counts(3, 1, 0, 0, 2, 1, {triage.MARKED: 1})
    assert len(find(site.archive, Query(level="instance"))) == 5


def test_projects_cannot_be_linked_and_sites_that_share_a_key_make_the_same_copy(site, tmp_path):
    image = samples.instance(IssuerOfPatientID="MINSA")
    store(site, [image])
    projects.create(site, "other", by=ADMIN)
    line = projects.share_key(site, "lung", by=ADMIN)
    key = projects.parse_key(f"> The key:\r\n> {line[:40]}\r\n> {line[40:]}\r\n")
    with new_site(tmp_path, "second") as second:
        projects.create(second, "their-name", key=key, by=ADMIN)
        store(second, [image])
        assert copies(second, "their-name") == copies(site)
    (ours,), (other,) = copies(site), copies(site, "other")
    assert all(ours[k] != other[k] for k in ("PatientID", "StudyInstanceUID", "SOPInstanceUID"))
    with pytest.raises(BadCall, match="linked"):
        projects.create(site, "third", key=key, by=ADMIN)
    with pytest.raises(BadConfig, match="whole"):
        projects.parse_key(line[:20] + line[21:])
    with pytest.raises(NewerFormat):
        projects.parse_key(line.replace("key-1", "key-2"))


@pytest.mark.parametrize("name", ["", "../x", "LUNG", "a b", "x" * 64])
def test_a_bad_or_taken_name_is_refused(site, name):
    with pytest.raises(BadCall):
        projects.create(site, name, by=ADMIN)


def test_a_retraction_withdraws_copies_and_a_restoration_brings_them_back(site):
    images = samples.study(3)
    study = store(site, images)
    before = copies(site)
    site.archive.write("retraction", study, {"action": "retract", "digests": [samples.digest(images[0])]})
    assert sorted(copy.InstanceNumber for copy in copies(site)) == [2, 3]
    site.archive.write("retraction", study, {"action": "retract"})
    assert copies(site) == []
    site.archive.write("retraction", study, {"action": "restore", "digests": [samples.digest(images[0])]})
    site.archive.write("retraction", study, {"action": "restore"})
    assert copies(site) == before
    site.archive.write("retraction", study, {"action": "erase"})
    removal.sweep(site.archive)
    assert (copies(site), tally(site)) == ([], (0, 0, 0, 0))


def test_corrections_move_a_study_to_its_true_patient_and_out_of_a_filter(site):
    admin.change(site, "lung", selector={"physician": "Nunez^Ana"}, by=ADMIN)
    store(site, [samples.instance(PatientID="RIGHT-1")])
    study = store(site, [samples.instance(PatientID="WRONG-1")])
    assert len({copy.PatientID for copy in copies(site)}) == 2
    site.archive.write("correction", study, {"changes": {"PatientID": "RIGHT-1", "PatientSex": "M"}})
    merged = copies(site)
    assert (len({(c.PatientID, c.StudyDate) for c in merged}), sorted(c.PatientSex for c in merged)) == (
        1,
        ["F", "M"],
    )

    documents = site.archive_for("lung").catalog.changes("", 100).documents
    site.archive.write("correction", study, {"changes": {"PatientName": "Quispe^Rosa Maria"}})
    assert copies(site) == merged
    assert site.archive_for("lung").catalog.changes("", 100).documents == documents, "nothing is sent again"
    site.archive.write("correction", study, {"changes": {"ReferringPhysicianName": "Okoro^Ben"}})
    assert len(copies(site)) == 1


def test_a_study_with_two_patients_is_withheld_until_corrected(site):
    first = samples.instance()
    study = store(site, [first])
    assert len(copies(site)) == 1
    store(site, [samples.instance(StudyInstanceUID=first.StudyInstanceUID, PatientID="OTHER")])
    assert (copies(site), ledger.counts(site, "lung").reasons) == ([], {ledger.TWO_PATIENTS: 2})
    with pytest.raises(BadCall, match="correct it"):
        review.approve(site, "lung", review.queue(site, "lung")[0].id, by=ADMIN)
    site.archive.write("correction", study, {"changes": {"PatientID": "P1001"}})
    assert len(copies(site)) == 2


def test_an_opt_out_withdraws_at_once_and_holds_for_future_studies_and_projects(site):
    store(site, [samples.instance(), samples.instance(PatientID="STAYS")])
    before = copies(site)
    assert admin.set_consent(site, " P1001 ", opted_out=True, by=ADMIN) == (1, False)
    assert len(stored_copies(site)) == 1
    later = store(site, [samples.instance()])
    projects.create(site, "later", by=ADMIN)
    assert (len(copies(site)), len(copies(site, "later"))) == (1, 1)
    assert admin.set_consent(site, "P1001", opted_out=False, project="lung", by=ADMIN).still_out

    site.archive.write("retraction", later, {"action": "retract"})
    admin.set_consent(site, "P1001", opted_out=False, by=ADMIN)
    assert copies(site) == before
    admin.set_consent(site, "P1001", opted_out=True, project="later", by=ADMIN)
    assert (len(copies(site)), len(copies(site, "later"))) == (2, 1)


def test_a_hub_obeys_an_opt_out_made_before_the_first_study_and_only_from_the_patients_site(site, tmp_path):
    admin.set_consent(site, "P1001", opted_out=True, by=ADMIN)
    study = store(site, [samples.instance()])
    site.archive.settle()
    consent.announce(site)
    with new_site(tmp_path, "hub") as hub:
        projects.create(hub, "lung", by=ADMIN)
        store(hub, [samples.instance()])
        hub.archive.put(site.archive.documents(study))
        hub.archive.write("consent", study, {"research": True, "turn": 99})
        assert (len(copies(hub)), tally(hub)) == (1, (1, 0, 0, 0))
        admin.set_consent(site, "P1001", opted_out=False, by=ADMIN)
        hub.archive.put(site.archive.documents(study))
        assert tally(hub) == (1, 0, 1, 0)


def test_a_full_disk_stops_copies_and_not_withdrawals(site):
    def full():
        raise OutOfSpace("The disk is full.")

    study = store(site, [samples.instance()])
    assert len(copies(site)) == 1
    store(site, [samples.instance()])
    site.archive.write("retraction", study, {"action": "retract"})
    site.archive.check_room = full
    with pytest.raises(OutOfSpace):
        copier.update(site, "lung")
    assert (stored_copies(site), tally(site)) == ([], (0, 0, 1, 0))


def test_a_mask_releases_its_device_only_and_a_changed_one_withdraws_first(site):
    store(site, [*samples.study(2, **ULTRASOUND), samples.instance(**ULTRASOUND, rows=32)])
    store(site, [samples.instance(**ULTRASOUND, SoftwareVersions="2.0")])
    assert (copies(site), tally(site)) == ([], (0, 4, 0, 0))
    first = review.queue(site, "lung")[0]
    assert (first.device, first.reason, first.rows) == ("Synthetic Sono 1", triage.ULTRASOUND, 16)
    for boxes in ([], [(16, 0, 4, 4)], [(0, 0, 0, 4)], [(0, 0, 4)], [(0.5, 0, 4, 4)]):
        with pytest.raises(BadCall):
            review.add_mask(site, "lung", first.id, boxes, by=ADMIN)

    review.add_mask(site, "lung", first.id, [(0, 0, 99, 2)], by=ADMIN)
    store(site, [samples.instance(**ULTRASOUND)])
    assert [(c.pixel_array[:2].any(), c.pixel_array[2].any()) for c in copies(site)] == [(False, True)] * 3
    mask_id = review.add_mask(site, "lung", first.id, [(0, 0, 16, 5)], by=ADMIN)
    assert stored_copies(site) == []
    assert [copy.pixel_array[:5].any() for copy in copies(site)] == [False] * 3
    review.remove_mask(site, "lung", mask_id, by=ADMIN)
    assert (stored_copies(site), copies(site), tally(site)) == ([], [], (0, 5, 0, 0))


def test_a_review_releases_or_refuses_one_object_and_is_remembered(site):
    store(site, samples.study(2, **ULTRASOUND))
    copier.update(site, "lung")
    good, bad = (item.id for item in review.queue(site, "lung"))
    assert review.picture(site, "lung", good, by=ADMIN).startswith(b"\x89PNG")
    review.approve(site, "lung", good, by=ADMIN)
    assert copier.make_now(site, "lung", good) == ""
    review.refuse(site, "lung", bad, by=ADMIN)
    review.add_mask(site, "lung", good, [(0, 0, 1, 1)], by=ADMIN)
    assert (len(copies(site)), tally(site)) == (1, (1, 0, 0, 1))
    admin.change(site, "lung", closed=True, by=ADMIN)
    assert stored_copies(site) == []
    admin.change(site, "lung", closed=False, by=ADMIN)
    assert (len(copies(site)), tally(site)) == (1, (1, 0, 0, 1))


def test_a_damaged_image_does_not_hold_up_the_proposals_for_others(site, monkeypatch):
    store(site, [samples.instance(**ULTRASOUND)])
    copier.update(site, "lung")
    harm.flip_object(site.archive, review.queue(site, "lung")[0].digest)
    monkeypatch.setattr(ocr, "available", lambda: True)
    assert [copier.propose_next(site, "lung") for _ in range(2)] == [True, False]


def test_a_new_profile_withdraws_every_copy_before_it_makes_any(site):
    store(site, samples.study(2))
    assert all(copy.StudyDate for copy in copies(site))
    admin.change(site, "lung", profile=profile.load("basic"), by=ADMIN)
    assert stored_copies(site) == []
    assert [copy.StudyDate for copy in copies(site)] == ["", ""]


def test_a_copy_that_a_power_cut_left_unlisted_is_erased_and_a_lost_one_is_made_again(site):
    store(site, [samples.instance()])
    kept = copies(site)
    stray = io.BytesIO(samples.dataset_bytes(samples.instance()))
    archive = site.archive_for("lung")
    ingest.store(archive, stray, uid.ExplicitVRLittleEndian, ingest.Source("project"))
    (copy,) = retrieve.of_study(archive, f"{archive.origin}:{kept[0].StudyInstanceUID}")
    archive.blobs.delete([copy.digest])
    archive.confirm([(copy.study, copy.digest)], "lost")
    ledger.mend(site, projects.get(site, "lung"))
    assert copies(site) == kept


def test_a_rebuilt_index_changes_nothing_downstream(site, tmp_path):
    store(site, samples.study(2))
    before = copies(site)
    documents = site.archive_for("lung").catalog.changes("", 100).documents
    site.archive.index.reset()
    assert copies(site) == before
    assert site.archive_for("lung").catalog.changes("", 100).documents == documents


def test_an_instance_held_elsewhere_waits_and_unreadable_pixels_are_withheld(site):
    image = samples.instance()
    study = store(site, [image])
    site.archive.blobs.delete([samples.digest(image)])
    site.archive.confirm([(study, samples.digest(image))], "evicted")
    store(site, [samples.instance(PixelData=b"\0\0")])
    assert (copies(site), tally(site)) == ([], (0, 1, 1, 0))
    assert len(site.archive.documents(study, "request")) == 1
    store(site, [image])
    assert len(copies(site)) == 1


def test_preview_shows_before_and_after_and_stores_nothing(site):
    with pytest.raises(NotFound):
        preview(site, "lung", by=ADMIN)
    store(site, [samples.instance()])
    result = preview(site, "lung", by=ADMIN)
    assert (result.withheld, stored_copies(site)) == ("", [])
    rows = {row.attribute: row[1:] for row in result.rows}
    assert rows["PatientID"] == ("P1001", copies(site)[0].PatientID)
    assert (rows["StudyDescription"], rows["Rows"]) == (("CT head", None), ("16", "16"))


def test_reidentification_needs_a_reason_and_is_audited_even_when_it_finds_nobody(site):
    study = store(site, [samples.instance(PatientID="OTHER"), samples.instance()])
    copy = copies(site)[0]
    found = {
        one.key
        for c in copies(site)
        for pseudonym in (c.PatientID, c.StudyInstanceUID)
        for one in admin.reidentify(site, "lung", pseudonym, "incidental finding", by=ADMIN)
    }
    assert study in found and len(found) == 2
    with pytest.raises(BadCall, match="reason"):
        admin.reidentify(site, "lung", copy.PatientID, " ", by=ADMIN)
    with pytest.raises(NotFound):
        admin.reidentify(site, "lung", "P1", "curiosity", by=ADMIN)
    entries = site.private.rows("SELECT actor, study, detail FROM audit WHERE action = 'reidentify'")
    assert [(e["actor"], e["study"] in found) for e in entries] == [("admin", True)] * 4 + [("admin", False)]
    assert "incidental finding" in entries[0]["detail"]
