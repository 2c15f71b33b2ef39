"""A coordinator's work from the command line."""

import csv
import io
import json

import openpyxl
import pydicom
import pytest
from PIL import Image

from tests.support import samples


@pytest.fixture
def node(network, tmp_path):
    """A stopped node with two studies of patient 00417, and one each of A-7 and A-8."""
    node = network.node("clinic", start=False)
    (tmp_path / "in").mkdir()
    patients = ("00417", "00417", "A-7", "A-8")
    samples.write([samples.instance(PatientID=one) for one in patients], tmp_path / "in")
    node.cli("import", tmp_path / "in")
    return node


def rows(node, *arguments):
    return json.loads(node.cli("project", *arguments, "--format", "json").stdout)


def update(node):
    node.cli("project", "update", "tb")
    return rows(node, "subjects", "tb")


def test_subjects_are_enrolled_split_merged_and_opted_out(node, tmp_path):
    node.cli("project", "create", "tb", "--enrolled-only")
    book = openpyxl.Workbook()
    for row in (("Patient ID", "Trial ID"), (417, "TB-1"), ("a-7", "TB-2"), ("B-1", "TB-3")):
        book.active.append(row)
    book.save(tmp_path / "list.xlsx")
    assert "Lines: 4." in node.cli("project", "enrol", "tb", tmp_path / "list.xlsx").stderr
    listed = update(node)
    assert sorted(row["trial_id"] for row in listed) == ["TB-1", "TB-1", "TB-2"]

    node.cli("project", "merge", "tb", "TB-2", "--into", "TB-1")
    (kept,) = {row["pseudonym"] for row in update(node)}
    study = next(row["study"] for row in listed if row["trial_id"] == "TB-2")
    new = node.cli("project", "split", "tb", study).stdout.strip()
    assert node.cli("project", "merge", "tb", "nobody", "--into", kept, check=False).returncode == 1
    update(node)
    table = rows(node, "key-table", "tb", "--reason", "Cultures")
    assert {(row["pseudonym"], row["trial_id"], row["PatientID"]) for row in table} == {
        (kept, "TB-1", "00417"),
        (new, "TB-2", "A-7"),
    }

    (tmp_path / "out.csv").write_text("417\r\n", "utf-16")
    node.cli("project", "opt-out-list", "tb", tmp_path / "out.csv")
    assert [row["pseudonym"] for row in update(node)] == [new]
    (tmp_path / "out.csv").write_text("tb-2\n")
    assert not node.cli("project", "opt-out-list", "tb", tmp_path / "out.csv").stderr
    assert update(node) == []


def test_only_studies_that_were_signed_off_are_exported(node, tmp_path):
    node.cli("project", "create", "tb", "--sign-off")
    node.cli("project", "update", "tb")
    waiting = [row["study"] for row in rows(node, "sign-off", "tb", "--sheets", tmp_path / "sheets")]
    assert len(waiting) == 4 and all(Image.open(tmp_path / "sheets" / f"{uid}.png").width for uid in waiting)
    assert node.cli("project", "sign-off", "tb", waiting[0], "1.2.3", check=False).returncode == 2
    node.cli("project", "sign-off", "tb", waiting[0])
    assert "not complete" in node.cli("project", "export", tmp_path / "out", "--project", "tb").stderr
    (file,) = (tmp_path / "out").rglob("*.dcm")
    assert pydicom.dcmread(file).StudyInstanceUID == waiting[0]

    node.cli("project", "sign-off", "tb", "--all")
    assert "Warning" not in node.cli("project", "export", tmp_path / "out", "--project", "tb").stderr
    assert len(list(csv.DictReader(io.StringIO((tmp_path / "out" / "manifest.csv").read_text())))) == 4
    assert [(row["number"], row["copies"]) for row in rows(node, "exports", "--project", "tb")] == [
        (2, 4),
        (1, 1),
    ]
