"""`edgenode check` and the scrubber's steps, on a node that has no peer to mend it."""

import io
import json

import pytest

from edgenode.archive import ingest, packing
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import Claim
from edgenode.model.errors import Corrupt
from edgenode.verify import databases, losses, scrub
from tests.support import harm, samples


def own_claim(archive, digest):
    sql = "SELECT claim FROM holders JOIN objects ON id = object WHERE digest = ? AND node = ?"
    return archive.index._db.one(sql, (digest, archive.origin))[0]


def alarms(local):
    return [alarm.key for alarm in local.alarms.all()]


@pytest.fixture
def stopped(run, tmp_path):
    """A folder on the embedded store that no process has open, and its instances."""
    run(tmp_path / "node", "init", "--name", "clinic", "--role", "clinic")
    study = samples.study(3)
    with LocalNode(tmp_path / "node") as local:
        harm.fill(local.archive, study)
    return tmp_path / "node", study


def exported(run, folder):
    run(folder, "export", folder.parent / "export")
    return samples.digests((folder.parent / "export").rglob("*.dcm"))


def test_a_damaged_last_copy_is_withdrawn_and_named_and_its_alarm_stays_until_it_is_sent_again(run, local):
    study = samples.study(3)
    flipped, vanished, _ = harm.fill(local.archive, study)
    assert "Found damaged: 0" in run(local.folder, "check")
    harm.flip_object(local.archive, flipped)
    local.archive.blobs.delete([vanished])

    result = json.loads(run(local.folder, "check", "--json", code=1))
    assert {loss["instance"] for loss in result["missing"]} == {one.SOPInstanceUID for one in study[:2]}
    assert own_claim(local.archive, flipped) == own_claim(local.archive, vanished) == Claim.LOST
    assert losses.damaged_path(local.archive, flipped).stat().st_size == len(samples.dataset_bytes(study[0]))
    assert "No other node holds it" in run(local.folder, "check", code=1)
    assert alarms(local) == ["lost:clinic"]

    harm.fill(local.archive, study)
    run(local.folder, "check")
    assert (alarms(local), own_claim(local.archive, flipped)) == ([], Claim.HELD)
    assert not losses.damaged_path(local.archive, flipped).exists()


def test_a_lost_preview_raises_no_alarm(run, local):
    fields = {"grid": [1, 16, 16], "tiles": []}
    preview = ingest.attach(local.archive, "preview", "clinic:1.2.3", fields, io.BytesIO(b"a picture"))
    local.archive.blobs.delete([preview.objects[0].digest])
    assert "Found damaged: 1. Still missing: 0." in run(local.folder, "check", code=1)
    assert alarms(local) == []


def test_one_good_form_is_enough(run, local):
    (digest,) = harm.fill(local.archive, [samples.instance(rows=64)])
    assert packing.add_packed(local.archive, digest)
    harm.flip_object(local.archive, digest, forms=[Form.PACKED])
    assert "Found damaged: 1. Still missing: 0." in run(local.folder, "check", code=1)
    assert list(local.archive.blobs.forms([digest])[digest]) == [Form.RAW]
    assert own_claim(local.archive, digest) == Claim.HELD


def test_objects_that_were_only_unmounted_count_again_when_they_are_back(run, stopped):
    folder, study = stopped
    (folder / "objects").rename(folder / "away")
    assert "Still missing: 3" in run(folder, "check", code=1)
    (folder / "away").replace(folder / "objects")
    run(folder, "check")
    assert exported(run, folder) == samples.digests(study)


def test_an_alarm_about_what_is_gone_for_good_can_be_dismissed(run, local):
    local.archive.blobs.delete(harm.fill(local.archive, [samples.instance()]))
    run(local.folder, "check", "--dismiss", code=1)
    run(local.folder, "check")
    assert alarms(local) == []


def test_a_pass_goes_on_from_where_it_was_whatever_the_clock_says(local, monkeypatch):
    monkeypatch.setattr(scrub, "_BYTES_AT_ONCE", 1)
    archive = local.archive
    harm.fill(archive, samples.study(4))
    steps = scrub.steps(local, archive)
    first = [next(steps), next(steps)]
    scrub.save_position(local, archive, first[-1].place, 1000)
    rest = list(scrub.steps(local, archive, scrub.due_position(local, archive, 1000, 60)))
    assert [(s.documents, s.objects) for s in first + rest] == [(4, 0), *[(0, 1)] * 4]
    scrub.save_position(local, archive, "", 1000)
    assert [scrub.due_position(local, archive, now, 60) for now in (1030, 1060, 0)] == [None, "", ""]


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
    with LocalNode(folder) as local:
        with pytest.raises(Corrupt):
            local.archive.index._db.rows("SELECT * FROM instances")
        assert databases.is_suspect(folder)
        run(folder, "check", code=1)
        assert len(local.archive.index._db.rows("SELECT * FROM instances")) == len(study)
    assert not databases.is_suspect(folder)


def test_a_damaged_record_of_our_own_instance_is_written_again_from_its_bytes(run, stopped):
    folder, study = stopped
    with LocalNode(folder) as local:
        harm.flip_document(folder, local.archive.documents(f"clinic:{study[0].StudyInstanceUID}")[1].id)
    assert "Found damaged: 1. Still missing: 0." in run(folder, "check", code=1)
    run(folder, "check", "--rebuild-index")
    assert exported(run, folder) == samples.digests(study)


def test_a_damaged_record_does_not_halt_a_rebuild_of_the_index(run, stopped):
    folder, study = stopped
    with LocalNode(folder) as local:
        id_ = local.archive.documents(f"clinic:{study[0].StudyInstanceUID}")[0].id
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
