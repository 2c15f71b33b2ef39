import bz2
import gzip
import io
import lzma
import os
import shutil
import tarfile
import zipfile
from pathlib import Path

import pytest
from pydicom.data import get_testdata_file

from edgenode.archive import retrieve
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
    (medium / "77654033" / "CR3" / "6278").rename(medium / "77654033" / "CR3" / "6278.dcm")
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


def as_tar(**files):
    with tarfile.open(fileobj=(result := io.BytesIO()), mode="w") as tar:
        for name, data in files.items():
            member = tarfile.TarInfo(f"../{name}")
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return result.getvalue()


def as_zip(files):
    with zipfile.ZipFile(result := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return result.getvalue()


def outcomes_of(local, path, data):
    path.write_bytes(data)
    return run(local, path)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, lzma.compress, bz2.compress])
def test_tar_and_compressed_files_are_read_even_inside_each_other(local, tmp_path, compress):
    study = samples.study(3, noise=True)
    one, two, three = map(samples.part10, study)
    data = compress(as_tar(one=one, two=compress(two), inner=as_zip({"three": three})))
    outcomes = outcomes_of(local, tmp_path / "in", data)
    assert {name: outcome.digest for name, outcome in outcomes.items()} == dict(
        zip(("one", "two", "three"), map(samples.digest, study), strict=True)
    )
    cut = outcomes_of(local, tmp_path / "in", data[: min(len(data) // 2, 2048)])
    assert "damaged or incomplete" in " ".join(str(o.reason) for o in cut.values() if o.state == "refused")


@pytest.mark.parametrize("start", [b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07", bytes(0x8001) + b"CD001"], ids=len)
def test_an_archive_that_cannot_be_read_is_refused_with_the_remedy(local, tmp_path, start):
    (outcome,) = outcomes_of(local, tmp_path / "in", start + bytes(200)).values()
    assert outcome.state == "refused"
    assert "unpack it first" in str(outcome.reason)


def test_the_java_viewer_on_a_cd_is_no_fault(local, tmp_path):
    jar = as_zip({"META-INF/MANIFEST.MF": "", "Viewer.class": "code", "help.zip": b"PK\3\4 damaged"})
    cd = as_zip({"viewer.jar": jar, "IM1": samples.part10(samples.instance())})
    states = {name: outcome.state for name, outcome in outcomes_of(local, tmp_path / "cd", cd).items()}
    assert states == {"viewer.jar": "ignored", "IM1": "stored"}


@pytest.mark.parametrize("cut", ["before the pixels", "zeros from the pixels on", "zeros in the pixels"])
def test_the_whole_file_is_listed_after_a_half_copied_one(local, tmp_path, cut):
    dataset = samples.instance(noise=True)
    whole = samples.part10(dataset)
    half = whole[: -100 if cut == "zeros in the pixels" else whole.rindex(b"\xe0\x7f\x10\0OW")]
    first = outcomes_of(local, tmp_path / "half", half.ljust(len(whole) * cut.startswith("zeros"), b"\0"))
    assert first["half"].reason or cut == "zeros in the pixels"
    outcomes_of(local, tmp_path / "whole", whole)
    run(local, tmp_path / "half")
    (listed,) = retrieve.by_uid(local.archive, dataset.StudyInstanceUID)
    assert listed.digest == samples.digest(dataset)


def test_a_copy_that_ends_in_zeros_does_not_replace_the_whole_image(local, tmp_path):
    dataset = samples.instance(noise=True)
    whole = samples.part10(dataset)
    outcomes_of(local, tmp_path / "whole", whole)
    half = outcomes_of(local, tmp_path / "half", whole[:-100] + bytes(100))["half"]
    assert (half.state, "half copied" in str(half.reason)) == ("refused", True)
    (listed,) = retrieve.by_uid(local.archive, dataset.StudyInstanceUID)
    assert listed.digest == samples.digest(dataset)
    other = whole[:-100].replace(b"Quispe", b"Quispa") + bytes(100)
    assert outcomes_of(local, tmp_path / "other", other)["other"].state == "stored"
    assert outcomes_of(local, tmp_path / "again", other)["again"].state == "duplicate"
