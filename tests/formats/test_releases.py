"""Every release's folders still open, and a later release's are refused in words and left alone."""

import json
import sqlite3
import tarfile
import urllib.request
from contextlib import closing

import pytest

from tests.formats.make_fixture import PASSPHRASE, RELEASES
from tests.support import samples
from tests.support.nodes import Node

FIXTURES = sorted(RELEASES.glob("*.tar.xz"))


def unpack(fixture, folder):
    with tarfile.open(fixture) as tar:
        tar.extractall(folder, filter="data")
    return json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_hub_of_an_earlier_release_runs_and_has_all_that_it_had(fixture, tmp_path, run):
    expected, hub = unpack(fixture, tmp_path), Node(tmp_path / "hub", "hub")
    for table, port in (("dicom", hub.dicom_port), ("http", hub.http_port), ("sync", hub.sync_port)):
        hub.configure(table, port=port)
    hub.start()
    try:
        headers = {"Authorization": f"Bearer {expected['token']}"}
        with urllib.request.urlopen(
            urllib.request.Request(f"{hub.url}/dicom-web/studies?KVP=83", None, headers)
        ) as reply:
            (study,) = json.load(reply)
    finally:
        assert hub.stop() == 0
    assert study["00100010"]["Value"] == [{"Alphabetic": expected["corrected_name"]}]
    for command, known in (("peer", "clinic"), ("device", "PACS"), ("project", "trial")):
        assert known in run(hub.folder, command, "list")
    run(hub.folder, "check")
    run(hub.folder, "audit", "verify")


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_clinic_and_a_backup_of_an_earlier_release_give_the_same_bytes(fixture, tmp_path, run, monkeypatch):
    expected = unpack(fixture, tmp_path)
    monkeypatch.setenv("EDGENODE_BACKUP_PASSPHRASE", PASSPHRASE)
    run(tmp_path / "restored", "restore", tmp_path / "backup")
    for name in ("clinic", "restored"):
        run(tmp_path / name, "export", tmp_path / f"{name}-export", "--original")
        assert samples.digests((tmp_path / f"{name}-export").rglob("*.dcm")) == set(expected["digests"])


def newer_tables(name):
    def change(folder):
        with closing(sqlite3.connect(folder / name)) as db, db:
            db.execute("UPDATE formats SET version = version + 100")

    return change


def newer_settings(folder):
    path = folder / "edgenode.toml"
    path.write_text(path.read_text().replace("version = ", "version = 10", 1))


def newer_packing(folder):
    for path in folder.glob("objects/*/*.pack"):
        data = path.read_bytes()
        path.write_bytes(data[:4] + b"\x64" + data[5:])


@pytest.mark.parametrize(
    "change",
    [newer_settings, newer_tables("private.sqlite"), newer_tables("catalog.sqlite"), newer_packing],
    ids=["settings", "private data", "catalog", "packed objects"],
)
def test_a_folder_of_a_later_release_is_refused_and_not_taken_for_damaged(tmp_path, change):
    unpack(FIXTURES[-1], tmp_path)
    clinic = Node(tmp_path / "clinic", "clinic")
    change(clinic.folder)
    objects = set(clinic.folder.glob("objects/*/*"))
    result = clinic.cli("check", check=False)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.endswith("Upgrade edgenode.\n")
    assert set(clinic.folder.glob("objects/*/*")) == objects
