"""`edgenode backup` and `restore`."""

import errno
import json
import shutil
import threading
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.archive import packing
from edgenode.archive.blobs import Blobs
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, Corrupt, EdgenodeError, NewerFormat, OutOfSpace, Refused
from edgenode.verify.backup import restoring, snapshots
from edgenode.verify.backup.store import LABEL_FILE, BackupStore
from tests.support import couch, harm, samples


def held(folder):
    with LocalNode(folder) as local:
        rows = local.archive.index._db.rows("SELECT digest FROM objects WHERE held")
        return {row[0] for row in rows if local.archive.blobs.is_intact(row[0])}


def pieces(backup):
    return set(backup.glob("pieces/*/*"))


def largest_piece(backup):
    return max(pieces(backup), key=lambda path: path.stat().st_size)


def spoil(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.fixture(scope="module")
def original(run, tmp_path_factory):
    """A backup with one snapshot of two instances, the first large; and their digests."""
    folder = tmp_path_factory.mktemp("original")
    run(folder / "node", "init", "--name", "clinic", "--role", "clinic")
    with LocalNode(folder / "node") as local:
        digests = harm.fill(local.archive, [samples.instance(rows=400, noise=True), samples.instance()])
    run(folder / "node", "backup", folder / "backup")
    return folder, digests


@pytest.fixture
def made(original, tmp_path):
    folder, digests = original
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    return tmp_path / "node", tmp_path / "backup", digests


def test_a_restored_node_has_its_studies_its_keys_and_its_settings_on_the_other_back_end(
    run, local, backend, tmp_path
):
    digests = harm.fill(local.archive, [*samples.study(2, rows=64), samples.instance(rows=1500, noise=True)])
    packing.replace_raw_with_packed(local.archive, digests[0])
    run(local.folder, "device", "add", "PACS", "127.0.0.1:104")
    run(local.folder, "project", "create", "trial")
    copy = harm.fill(local.archive_for("trial"), [samples.instance()])
    run(local.folder, "backup", tmp_path / "backup")
    with couch.server() as url:
        run(tmp_path / "new", "restore", tmp_path / "backup", *([] if backend else ["--couchdb", url]))
        assert held(tmp_path / "new") == set(digests)
        assert "PACS" in run(tmp_path / "new", "device", "list")
        assert (tmp_path / "new" / "catalog.sqlite").exists() == bool(backend)
        with LocalNode(tmp_path / "new") as new:
            assert new.secret("seal") == local.secret("seal")
            assert new.archive_for("trial").blobs.is_intact(*copy)
    assert (tmp_path / "new" / "private.sqlite").stat().st_mode & 0o077 == 0


def test_a_second_snapshot_adds_only_what_is_new_and_either_can_be_restored(run, made, tmp_path):
    node, backup, digests = made
    before = pieces(backup)
    with LocalNode(node) as local:
        later = harm.fill(local.archive, [samples.instance()])
    run(node, "backup", backup)
    assert sum(path.stat().st_size for path in pieces(backup) - before) < 20_000
    assert len(run(node, "backup", backup, "--list").splitlines()) == 3
    run(tmp_path / "first", "restore", backup, "--snapshot", 1)
    run(tmp_path / "second", "restore", backup)
    assert (held(tmp_path / "first"), held(tmp_path / "second")) == (set(digests), {*digests, *later})


def test_a_snapshot_taken_during_ingest_is_consistent(run, local, tmp_path):
    acknowledged, stop = harm.fill(local.archive, samples.study(5)), threading.Event()
    before = set(acknowledged)

    def keep_storing():
        while not stop.is_set():
            acknowledged.extend(harm.fill(local.archive, samples.study(2)))

    thread = threading.Thread(target=keep_storing)
    thread.start()
    try:
        run(local.folder, "backup", tmp_path / "backup")
    finally:
        stop.set()
        thread.join()
    run(tmp_path / "new", "restore", tmp_path / "backup")
    assert before <= held(tmp_path / "new") <= set(acknowledged)
    run(tmp_path / "new", "check")


def test_an_encrypted_backup_shows_nothing_and_needs_its_passphrase(run, made, tmp_path, monkeypatch):
    node, _, digests = made
    backup, phrase = tmp_path / "secret", tmp_path / "phrase"
    phrase.write_text("año nuevo\r\n", encoding="utf-16")
    run(node, "backup", backup, "--passphrase-file", phrase)
    with LocalNode(node) as local, local.archive.blobs.open(digests[0]) as stream:
        noise = stream.read()[-64:]
    for path in pieces(backup):
        assert path.name not in digests
        assert not any(known in path.read_bytes() for known in (noise, b"Quispe", b"\x28\xb5\x2f\xfd"))
    with pytest.raises(BadCall, match="is encrypted"):
        run(node, "backup", backup)
    with pytest.raises(Refused):
        BackupStore.open(backup, "ano nuevo")
    monkeypatch.setenv("EDGENODE_BACKUP_PASSPHRASE", "an\u0303o nuevo")
    run(tmp_path / "new", "restore", backup)
    assert held(tmp_path / "new") == set(digests)


def test_damage_in_a_backup_is_found_costs_only_its_object_and_is_gone_after_the_next(run, made, tmp_path):
    node, backup, digests = made
    spoil(largest_piece(backup))
    assert digests[0] in run(tmp_path / "partly", "restore", backup, code=1)
    assert held(tmp_path / "partly") == {digests[1]}
    assert "Damaged snapshots: 1" in run(node, "backup", backup, "--check", code=1)
    run(node, "backup", backup)
    assert "Whole snapshots: 2" in run(node, "backup", backup, "--check")


def test_what_the_node_loses_stays_in_the_backup_and_can_be_taken_from_it(run, made):
    node, backup, digests = made
    with LocalNode(node) as local:
        harm.flip_object(local.archive, digests[0])
    run(node, "check", code=1)
    run(node, "backup", backup, "--keep", 1)
    assert "Taken from the backup: 1. Still missing: 0." in run(node, "restore", backup, "--damaged")
    assert held(node) == set(digests)


def test_damaged_bytes_are_never_backed_up(run, made, tmp_path):
    node, _, digests = made
    with LocalNode(node) as local:
        harm.flip_object(local.archive, digests[0])
    assert digests[0] in run(node, "backup", tmp_path / "other", code=1)
    assert largest_piece(tmp_path / "other").stat().st_size < 100_000


def with_bad_sector(read, place):
    def failing(*arguments, **options):
        if place in arguments:
            raise OSError(errno.EIO, "Input/output error")
        return read(*arguments, **options)

    return failing


def test_a_bad_sector_on_the_node_costs_a_backup_only_its_object(run, made, tmp_path, monkeypatch):
    node, _, digests = made
    monkeypatch.setattr(Blobs, "open_form", with_bad_sector(Blobs.open_form, digests[0]))
    assert digests[0] in run(node, "backup", tmp_path / "other", code=1)
    assert snapshots.load(BackupStore.open(tmp_path / "other", ""), 1).objects == 1


def test_a_bad_sector_in_a_backup_costs_a_restore_only_its_object(run, made, tmp_path, monkeypatch):
    _, backup, digests = made
    monkeypatch.setattr(Path, "open", with_bad_sector(Path.open, largest_piece(backup)))
    assert digests[0] in run(tmp_path / "partly", "restore", backup, code=1)
    assert held(tmp_path / "partly") == {digests[1]}


def test_keep_deletes_what_only_older_snapshots_need(run, made):
    node, backup, digests = made
    large = largest_piece(backup)
    with LocalNode(node) as local:
        (study,) = local.archive.index._db.one("SELECT key FROM studies ORDER BY id")
        local.archive.write_receipts([(study, digests[0])], "evicted")
    assert "deleted: 1" in run(node, "backup", backup, "--keep", 1)
    assert not large.exists()
    run(node, "backup", backup, "--check")


def test_an_interrupted_restore_leaves_no_node_and_resumes(run, made, tmp_path, monkeypatch):
    _, backup, digests = made

    def fail(*_):
        raise OutOfSpace("full")

    with monkeypatch.context() as patch, pytest.raises(OutOfSpace):
        patch.setattr(restoring, "parse_document", fail)
        run(tmp_path / "new", "restore", backup)
    assert not (tmp_path / "new" / "edgenode.toml").exists()
    run(tmp_path / "new", "restore", backup)
    assert held(tmp_path / "new") == set(digests)


def test_nothing_is_ever_written_over(run, made, tmp_path):
    node, backup, _ = made
    run(tmp_path / "other", "init", "--name", "other", "--role", "clinic")
    for folder, *arguments in (
        (node, "restore", backup),
        (node, "backup", node / "inside"),
        (node, "backup", tmp_path / "other"),
        (tmp_path / "other", "backup", backup),
    ):
        with pytest.raises(BadCall):
            run(folder, *arguments)


def test_a_backup_of_a_later_release_is_refused(run, made, tmp_path):
    _, backup, _ = made
    (backup / LABEL_FILE).write_text(json.dumps({"v": 2, "node": ["shaped otherwise"]}))
    with pytest.raises(NewerFormat, match="Upgrade"):
        run(tmp_path / "new", "restore", backup)


@pytest.mark.parametrize("name", ["../outside", "a/../../outside", "{tmp}/outside"])
def test_a_snapshot_cannot_name_a_file_outside_the_node(run, made, tmp_path, name):
    store = BackupStore.open(made[1], "")
    snapshot = msgspec.to_builtins(snapshots.load(store, 1))
    snapshot["files"][name.format(tmp=tmp_path)] = []
    store.add_snapshot(store.put_json(snapshot))
    with pytest.raises(Corrupt):
        run(tmp_path / "new", "restore", made[1])
    assert not (tmp_path / "outside").exists()


@given(st.integers(0, 1000), st.integers(0, 300), st.integers(0, 9), st.binary(max_size=9))
def test_any_damage_to_a_backup_is_refused_in_words_or_harmless(original, which, start, length, patch):
    backup = original[0] / "backup"

    def read():
        store = BackupStore.open(backup, "")
        return snapshots.load(store, 1), [list(store.get([name])) for name in store.names()]

    files = sorted(path for path in backup.rglob("*") if path.is_file())
    path, before = files[which % len(files)], read()
    data = path.read_bytes()
    path.write_bytes(data[: start % len(data)] + patch + data[start % len(data) + length :])
    try:
        assert read() == before
    except EdgenodeError:
        pass
    finally:
        path.write_bytes(data)
