"""Makes a node folder from a snapshot, or takes single objects from one."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edgenode.admin.backend_migration import open_directly, with_storage
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import parse_document
from edgenode.model.errors import BadCall, Corrupt
from edgenode.model.text import read_text
from edgenode.runtime import runs
from edgenode.runtime.incarnation import Incarnations
from edgenode.settings.config import CONFIG_FILE
from edgenode.settings.storage import StorageSettings
from edgenode.storage import backend
from edgenode.storage.copying import Track
from edgenode.storage.couch.address import ADMIN_LOGIN_FILE, NODE_LOGIN_FILE
from edgenode.storage.couch.provision import provision
from edgenode.storage.durable import fsync, make_folder, needing_space, write_file
from edgenode.storage.interface import Stores
from edgenode.storage.sqlite import Database
from edgenode.verify import damage, losses
from edgenode.verify.backup import snapshots
from edgenode.verify.backup.snapshots import Blob, StudyRecord
from edgenode.verify.backup.store import BackupStore, Pieces

_UNFINISHED = "restoring"


@dataclass
class Restored:
    """Counts of what a restore wrote, and the names of what was damaged in the backup."""

    studies: int = 0
    objects: int = 0
    left_out: list[str] = field(default_factory=list)


def restore(backup: BackupStore, number: int, folder: Path, couchdb: str, track: Track) -> Restored:
    """Writes a snapshot into a new node folder. Running it again resumes.

    The settings file is written last, so that a half-restored node cannot start.
    """
    snapshot, restored = snapshots.load(backup, number), Restored()
    _claim(folder, f"{backup.proof} {number}")
    for name, pieces in snapshot.files.items():
        if name != CONFIG_FILE:
            make_folder((folder / name).parent)
            _write(backup, pieces, folder / name)
            fsync((folder / name).parent)
    _write(backup, snapshot.files[CONFIG_FILE], draft := folder / f"{_UNFINISHED}.toml")
    storage = _storage(backup.node, folder, couchdb)
    settings = with_storage(read_text(draft), storage, folder / CONFIG_FILE)
    draft.unlink()
    for place, studies in snapshot.archives.items():
        make_folder(folder / place / "incoming")
        address = backend.address_of(folder, storage) if place == "." else None
        with closing(open_directly(folder / place, address)) as stores:
            for key in track(studies, len(studies), "Restoring studies"):
                try:
                    _study(backup, studies[key], stores, folder / place / "incoming", restored)
                except Corrupt:
                    restored.left_out.append(f"study {key}")
    with closing(Database(folder / "private.sqlite")) as private:
        # What was confirmed since the backup is not here, and the machine that had it must not come back.
        Incarnations(private).end_all()
        runs.take_over(private)
    write_file(folder / CONFIG_FILE, settings.encode())
    (folder / _UNFINISHED).unlink()
    return restored


def restore_damaged(local: LocalNode, archives: Sequence[Archive], backup: BackupStore) -> tuple[int, int]:
    """Repairs each loss from the newest snapshot that has it. Returns the counts repaired and left."""

    def count() -> int:
        return sum(len(losses.refresh(local, archive)) for archive in archives)

    before = count()
    for number in reversed(backup.snapshots()):
        with suppress(Corrupt):
            listed = snapshots.load(backup, number).archives
            for archive in archives:
                studies = listed.get(archive.folder.relative_to(local.folder).as_posix(), {})
                for loss in losses.refresh(local, archive):
                    with suppress(Corrupt):
                        if loss.study in studies:
                            record = backup.get_json(studies[loss.study], StudyRecord)
                            _repair(local, archive, backup, record, loss)
    after = count()
    return before - after, after


def _repair(
    local: LocalNode, archive: Archive, backup: BackupStore, record: StudyRecord, loss: losses.Loss
) -> None:
    if loss.is_document:
        documents = backup.get_json(record.documents, list[dict[str, Any]])
        archive.put([parse_document(value) for value in documents if value.get("_id") == loss.name])
    elif blob := record.objects.get(loss.name):
        with archive.removal_lock():
            _put(backup, loss.name, blob, archive.stores, archive.folder / "incoming")
        damage.examine_objects(local, archive, [loss.name])


def _storage(node: str, folder: Path, couchdb: str) -> StorageSettings:
    if couchdb:
        return StorageSettings(**provision(couchdb, node, folder))
    for name in (NODE_LOGIN_FILE, ADMIN_LOGIN_FILE):
        (folder / name).unlink(missing_ok=True)
    return StorageSettings()


def _claim(folder: Path, source: str) -> None:
    """Marks the folder as being restored. Refuses one that is neither empty nor this same restore's."""
    marker = folder / _UNFINISHED
    is_resumed = marker.exists() and marker.read_text() == source
    if not is_resumed and folder.exists() and any(path.name != "lost+found" for path in folder.iterdir()):
        raise BadCall(
            "{folder} is not empty. Restore into a new --dir, or pass --damaged to repair a node.",
            folder=folder,
        )
    make_folder(folder)
    folder.chmod(0o700)
    write_file(marker, source.encode())


def _study(backup: BackupStore, pieces: Pieces, stores: Stores, scratch: Path, restored: Restored) -> None:
    record = backup.get_json(pieces, StudyRecord)
    there = stores.objects.sizes([digest + blob.form for digest, blob in record.objects.items()])
    for digest, blob in record.objects.items():
        try:
            if digest + blob.form not in there:
                _put(backup, digest, blob, stores, scratch)
            restored.objects += 1
        except Corrupt:
            restored.left_out.append(f"object {digest}")
    documents = backup.get_json(record.documents, list[dict[str, Any]])
    refused = stores.catalog.put([parse_document(value) for value in documents])
    restored.left_out += [f"document {id_}" for id_ in refused]
    restored.studies += 1


def _put(backup: BackupStore, digest: str, blob: Blob, stores: Stores, scratch: Path) -> None:
    path = scratch / secrets.token_hex(12)
    try:
        _write(backup, blob.pieces, path)
        stores.objects.put({digest + blob.form: path})
    finally:
        path.unlink(missing_ok=True)


def _write(backup: BackupStore, pieces: Pieces, path: Path) -> None:
    path.touch(0o600)
    with needing_space(), path.open("wb") as file:
        file.writelines(_read(backup, pieces))
    fsync(path)


def _read(backup: BackupStore, pieces: Pieces) -> Iterator[bytes]:
    """Yields the pieces, and turns a read error into `Corrupt`, so that a bad sector costs only one object.

    `BackupStore` does not do this itself: it deletes what is corrupt, and a loose cable gives the same error.
    """
    try:
        yield from backup.get(pieces)
    except OSError as error:
        if error.errno in damage.UNREADABLE:
            raise Corrupt(
                "Part of {folder} cannot be read. Check its disk and cable.", folder=backup.folder
            ) from None
        raise
