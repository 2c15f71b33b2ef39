import os
import shutil
import zipfile
from pathlib import Path

import pytest
from pydicom.data import get_testdata_file

from edgenode.archive.local_node import LocalNode
from edgenode.files import importer, sources
from tests.support import samples


@pytest.fixture
def local(tmp_path):
    with LocalNode.create(tmp_path / "node", {"node": {"name": "clinic", "role": "clinic"}}) as local:
        yield local


def run(local, *paths):
    entries = list(sources.entries(paths, avoid=local.folder))
    return {Path(entry.name).name: outcome for entry, outcome in importer.run(local, entries)}


def test_every_kind_of_file_gets_its_outcome_and_reason(local, tmp_path):
    whole, bare, no_preamble, cut = samples.study(4)
    files = {
        "whole": samples.part10(whole),
        "whole copy.DCM": samples.part10(whole),
        "bare": samples.dataset_bytes(bare),
        os.fsdecode(b"no-preamble-\xf1"): samples.part10(no_preamble)[132:],
        "cut": samples.part10(cut)[:-10],
        "notes.txt": b"Some notes about the patient.\n" * 9,
        "empty": b"",
    }
    (tmp_path / "a" / "b").mkdir(parents=True)
    for name, data in files.items():
        (tmp_path / "a" / "b" / name).write_bytes(data)
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    (tmp_path / "a" / "dangling").symlink_to("nowhere")
    os.mkfifo(tmp_path / "a" / "pipe")
    outcomes = run(local, tmp_path)
    assert {outcome.digest for outcome in outcomes.values()} - {""} == samples.digests(
        [whole, bare, no_preamble]
    )
    assert outcomes["whole copy.DCM"].state == "duplicate"
    assert {name: (o.state, str(o.reason).split(":")[0]) for name, o in outcomes.items() if o.reason} == {
        "cut": ("refused", "The data set is truncated"),
        "notes.txt": ("ignored", "It is not DICOM."),
        "empty": ("ignored", "It is empty."),
        "dangling": ("refused", "It cannot be read"),
        "pipe": ("refused", "It is not a regular file."),
    }


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_zip_is_read_in_place_whatever_its_names_and_one_bad_member_spoils_no_other(local, tmp_path):
    good, (damaged, squeezed) = samples.study(3), samples.study(2, PatientName="Spoilt^Member")
    with zipfile.ZipFile(tmp_path / "upload", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("damaged", samples.part10(damaged), zipfile.ZIP_STORED)
        archive.writestr("squeezed", samples.part10(squeezed), zipfile.ZIP_BZIP2)
        for name, dataset in zip(("../../escape", "same", "same"), good, strict=True):
            archive.writestr(name, samples.part10(dataset))
    (tmp_path / "upload").write_bytes((tmp_path / "upload").read_bytes().replace(b"Spoilt", b"Spoilx"))
    (tmp_path / "half.zip").write_bytes((tmp_path / "upload").read_bytes()[:900])
    outcomes = [
        outcome for _, outcome in importer.run(local, list(sources.entries([tmp_path], avoid=local.folder)))
    ]
    assert {outcome.digest for outcome in outcomes[3:]} == samples.digests(good)
    assert [outcome.reason for outcome in outcomes[:2]] == [sources.DAMAGED_ZIP] * 2
    assert "other than Deflate" in str(outcomes[2].reason)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["half.zip", "node", "upload"]


def test_a_damaged_member_is_refused_where_seeking_turns_the_checksum_off(local, tmp_path, monkeypatch):
    real = zipfile.ZipExtFile.seek

    def seek(self, *where):  # as newer Pythons do for a member that is not compressed
        self._expected_crc = None
        return real(self, *where)

    monkeypatch.setattr(zipfile.ZipExtFile, "seek", seek)
    with zipfile.ZipFile(path := tmp_path / "upload", "w") as archive:
        archive.writestr("damaged", samples.part10(samples.instance(PatientName="Spoilt^Member")))
    path.write_bytes(path.read_bytes().replace(b"Spoilt", b"Spoilx"))
    assert run(local, path)["damaged"].reason == sources.DAMAGED_ZIP


def test_a_dicomdir_brings_what_it_lists_in_any_case_and_names_what_is_missing(local, tmp_path):
    medium = tmp_path / "cd"
    shutil.copytree(Path(get_testdata_file("DICOMDIR", download=False)).parent, medium)
    medium = next(path.parent for path in medium.rglob("77654033"))
    (medium / "77654033" / "CR1").rename(medium / "77654033" / "cr1")
    (medium / "77654033" / "CR2" / "6247").unlink()
    samples.write([samples.instance()], medium)
    outcomes = [outcome for _, outcome in importer.run(local, list(sources.entries([medium / "DICOMDIR"])))]
    assert [outcome.state for outcome in outcomes].count("stored") == 30
    assert [str(outcome.reason) for outcome in outcomes if outcome.reason] == [
        "The DICOMDIR lists it, but it is not on the medium."
    ]


def test_a_second_run_reads_only_what_changed_or_was_lost(local, tmp_path, monkeypatch):
    kept, changed, lost = samples.write(samples.study(3), tmp_path / "in")
    run(local, tmp_path / "in")
    changed.write_bytes(samples.part10(samples.instance()))
    local.archive.blobs.delete([samples.digest(lost)])
    opened, real = [], sources.Opener.open
    monkeypatch.setattr(
        sources.Opener, "open", lambda self, entry: opened.append(entry.path) or real(self, entry)
    )
    assert run(local, tmp_path / "in")[kept.name].state == "duplicate"
    assert opened == [changed, lost]
    assert local.archive.blobs.is_intact(samples.digest(lost))
