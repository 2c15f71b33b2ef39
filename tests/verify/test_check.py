"""`edgenode check` and the scrubber's steps, on a node that has no peer to mend it."""

import io
import json

import pytest

from edgenode.archive import ingest, packing
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import Site
from edgenode.index.holdings import Claim
from edgenode.model.errors import Corrupt
from edgenode.verify import databases, losses, scrub
from tests.support import harm, samples


def own_claim(archive, digest):
    sql = "SELECT claim FROM holders JOIN objects ON id = object WHERE digest = ? AND node = ?"
    return archive.index.db.one(sql, (digest, archive.origin))[0]


def alarms(site):
    return [alarm.key for alarm in site.alarms.all()]


@pytest.fixture
def stopped(run, tmp_path):
    """A folder on the embedded store that no process has open, and its instances."""
    run(tmp_path / "node", "init", "--name", "clinic", "--role", "clinic")
    study = samples.study(3)
    with Site(tmp_path / "node") as site:
        harm.fill(site.archive, study)
    return tmp_path / "node", study


def exported(run, folder):
    run(folder, "export", folder.parent / "export")
    return samples.digests((folder.parent / "export").rglob("*.dcm"))


def test_a_damaged_last_copy_is_withdrawn_and_named_and_its_alarm_stays_until_it_is_sent_again(run, site):
    study = samples.study(3)
    flipped, vanished, _ = harm.fill(site.archive, study)
    assert "Found damaged: 0" in run(site.folder, "check")
    harm.flip_object(site.archive, flipped)
    site.archive.blobs.delete([vanished])

    result = json.loads(run(site.folder, "check", "--json", code=1))
    assert {loss["instance"] for loss in result["missing"]} == {one.SOPInstanceUID for one in study[:2]}
    assert own_claim(site.archive, flipped) == own_claim(site.archive, vanished) == Claim.LOST
    assert losses.aside(site.archive, flipped).stat().st_size == len(samples.dataset_bytes(study[0]))
    assert "No other node holds it" in run(site.folder, "check", code=1)
    assert alarms(site) == ["lost:clinic"]

    harm.fill(site.archive, study)
    run(site.folder, "check")
    assert (alarms(site), own_claim(site.archive, flipped)) == ([], Claim.HELD)
    assert not losses.aside(site.archive, flipped).exists()


def test_a_lost_preview_raises_no_alarm(run, site):
    fields = {"grid": [1, 16, 16], "tiles": []}
    preview = ingest.attach(site.archive, "preview", "clinic:1.2.3", fields, io.BytesIO(b"a picture"))
    site.archive.blobs.delete([preview.objects[0].digest])
    assert "Found damaged: 1. Still missing: 0." in run(site.folder, "check", code=1)
    assert alarms(site) == []


def test_one_good_form_is_enough(run, site):
    (digest,) = harm.fill(site.archive, [samples.instance(rows=64)])
    assert packing.add_packed(site.archive, digest)
    harm.flip_object(site.archive, digest, forms=[Form.PACKED])
    assert "Found damaged: 1. Still missing: 0." in run(site.folder, "check", code=1)
    assert list(site.archive.blobs.forms([digest])[digest]) == [Form.RAW]
    assert own_claim(site.archive, digest) == Claim.HELD


def test_objects_that_were_only_unmounted_count_again_when_they_are_back(run, stopped):
    folder, study = stopped
    (folder / "objects").rename(folder / "away")
    assert "Still missing: 3" in run(folder, "check", code=1)
    (folder / "away").replace(folder / "objects")
    run(folder, "check")
    assert exported(run, folder) == samples.digests(study)


def test_an_alarm_about_what_is_gone_for_good_can_be_dismissed(run, site):
    site.archive.blobs.delete(harm.fill(site.archive, [samples.instance()]))
    run(site.folder, "check", "--dismiss", code=1)
    run(site.folder, "check")
    assert alarms(site) == []


def test_a_pass_goes_on_from_where_it_was_whatever_the_clock_says(site, monkeypatch):
    monkeypatch.setattr(scrub, "_BYTES_AT_ONCE", 1)
    archive = site.archive
    harm.fill(archive, samples.study(4))
    steps = scrub.steps(site, archive)
    first = [next(steps), next(steps)]
    scrub.remember(site, archive, first[-1].place, 1000)
    rest = list(scrub.steps(site, archive, scrub.due_place(site, archive, 1000, 60)))
    assert [(s.documents, s.objects) for s in first + rest] == [(4, 0), *[(0, 1)] * 4]
    scrub.remember(site, archive, "", 1000)
    assert [scrub.due_place(site, archive, now, 60) for now in (1030, 1060, 0)] == [None, "", ""]


@pytest.mark.parametrize("name", ["index.sqlite", "catalog.sqlite"])
@pytest.mark.parametrize("page", [None, "documents"], ids=["first page", "a table"])
def test_a_damaged_database_is_mended_with_nothing_lost(run, stopped, name, page):
    folder, study = stopped
    harm.wreck_page(folder / name, page)
    assert f"{name} was damaged" in run(folder, "check", code=1)
    run(folder, "check")
    assert exported(run, folder) == samples.digests(study)


def test_an_index_is_rebuilt_under_a_process_that_has_it_open(run, stopped):
    folder, study = stopped
    harm.wreck_page(folder / "index.sqlite", "instances")
    with Site(folder) as site:
        with pytest.raises(Corrupt):
            site.archive.index.db.rows("SELECT * FROM instances")
        assert databases.is_suspect(folder)
        run(folder, "check", code=1)
        assert len(site.archive.index.db.rows("SELECT * FROM instances")) == len(study)
    assert not databases.is_suspect(folder)


def test_a_damaged_record_of_our_own_instance_is_written_again_from_its_bytes(run, stopped):
    folder, study = stopped
    with Site(folder) as site:
        harm.flip_document(folder, site.archive.documents(f"clinic:{study[0].StudyInstanceUID}")[1].id)
    assert "Found damaged: 1. Still missing: 0." in run(folder, "check", code=1)
    run(folder, "check", "--rebuild-index")
    assert exported(run, folder) == samples.digests(study)


def test_a_damaged_record_does_not_halt_a_rebuild_of_the_index(run, stopped):
    folder, study = stopped
    with Site(folder) as site:
        id_ = site.archive.documents(f"clinic:{study[0].StudyInstanceUID}")[0].id
    harm.flip_document(folder, id_)
    assert f"Record {id_} is damaged" in run(folder, "check", "--rebuild-index", code=1)
    assert exported(run, folder) == samples.digests(study[1:])


def test_damaged_keys_are_reported_and_left_alone(run, stopped):
    folder, _ = stopped
    harm.wreck_page(folder / "private.sqlite", "identity")
    before = (folder / "private.sqlite").read_bytes()
    with pytest.raises(Corrupt, match="Restore a backup"):
        run(folder, "check")
    assert (folder / "private.sqlite").read_bytes() == before
