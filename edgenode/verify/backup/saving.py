"""Takes a snapshot of a node, running or not.

Every document is about one study, so a snapshot is consistent when each of its studies is.
"""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import parse_document
from edgenode.model.errors import BadDocument, Corrupt, NotFound
from edgenode.runtime.status_store import HEALTH
from edgenode.storage import salvage
from edgenode.storage.copying import Track
from edgenode.verify import damage, databases
from edgenode.verify.backup import snapshots
from edgenode.verify.backup.snapshots import Blob, Snapshot, StudyRecord
from edgenode.verify.backup.store import BackupStore, Pieces

# In an archive's folder: what is saved study by study, and work in progress.
_LEFT_OUT = (
    "catalog.sqlite",
    "objects",
    "spool",
    "incoming",
    "partial",
    "verifying",
    "damaged",
    "migration",
    "release",
    "private-before-upgrade*",
    "board.sqlite",
    "guard",
    "running",
    "*.lock",
)
_SIDE_FILES = ("*.sqlite-wal", "*.sqlite-shm", "*.sqlite-journal")
# A database changes a page here and there, so small pieces are shared between snapshots more often.
_DATABASE_PIECE_BYTES = 256 << 10


@dataclass
class Saved:
    """The number and counts of a new snapshot."""

    snapshot: int = 0
    studies: int = 0
    objects: int = 0
    left_out: list[str] = field(default_factory=list)
    """Names what is damaged on the node, and is in no earlier snapshot."""


def save(local: LocalNode, archives: Sequence[Archive], backup: BackupStore, track: Track) -> Saved:
    """Adds a snapshot of the node's files and of every study, writing only what the backup lacks."""
    saved, before = Saved(), _last(backup)
    # Private data goes first: a restored node then repeats some work, but never skips any.
    files = dict(_files(local, backup))
    listed: dict[str, dict[str, Pieces]] = {}
    for archive in archives:
        place = archive.folder.relative_to(local.folder).as_posix()
        listed[place], earlier = {}, before.get(place, {})
        archive.index.catch_up()
        keys = archive.index.studies.all_keys(with_instances=False)
        for key in track(keys, len(keys), "Backing up studies"):
            record = _study(archive, key, backup, _earlier_record(backup, earlier.get(key)), saved)
            listed[place][key] = backup.put_json(record)
            saved.studies += 1
            saved.objects += len(record.objects)
    snapshot = Snapshot(listed, files, f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}", saved.objects)
    saved.snapshot = backup.add_snapshot(backup.put_json(snapshot))
    local.status_store.publish(HEALTH, {"backup": time.time()})
    return saved


def _last(backup: BackupStore) -> dict[str, dict[str, Pieces]]:
    for number in reversed(backup.snapshots()):
        with suppress(Corrupt):
            return snapshots.load(backup, number).archives
    return {}


def _earlier_record(backup: BackupStore, pieces: Pieces | None) -> StudyRecord:
    with suppress(Corrupt):
        if pieces:
            return backup.get_json(pieces, StudyRecord)
    backup.discard(pieces or ())
    return StudyRecord("", [], {})


def _study(
    archive: Archive, key: str, backup: BackupStore, earlier: StudyRecord, saved: Saved
) -> StudyRecord:
    ids = archive.index.documents.ids(key)
    rows = archive.index.objects.of_study(key)
    objects = sorted((one.digest, one.held) for one in rows if not (one.is_erased or one.evicted))
    record = StudyRecord(hashlib.sha256("\n".join(sorted(ids)).encode()).hexdigest(), earlier.documents, {})
    if record.fingerprint != earlier.fingerprint or not backup.has(earlier.documents):
        try:
            documents = [parse_document(document.as_json()) for document in archive.catalog.get(ids)]
            record.documents = backup.put_json([document.as_json() for document in documents])
        except (Corrupt, BadDocument):
            record.fingerprint = earlier.fingerprint
            saved.left_out.append(f"new catalog records of study {key}")
    for digest, held in objects:
        # One that has since been lost here stays in the backup, which may hold the only good copy.
        blob = earlier.objects.get(digest)
        if not (blob and backup.has(blob.pieces)):
            # The second try finds one that was being packed during the first.
            blob = (_object(archive, digest, backup) or _object(archive, digest, backup)) if held else None
        if blob:
            record.objects[digest] = blob
        elif held and archive.is_held(key, digest):
            saved.left_out.append(f"object {digest} of study {key}")
    return record


def _object(archive: Archive, digest: str, backup: BackupStore) -> Blob | None:
    """Copies one object into the backup. Returns None if it is damaged, or was just packed or evicted."""
    for form in (Form.PACKED, Form.RAW):
        with suppress(NotFound, Corrupt):
            if damage.is_intact(archive, digest, form):
                with archive.blobs.open_form(digest, form) as stream:
                    return Blob(form, backup.put(stream))
    return None


def _files(local: LocalNode, backup: BackupStore) -> Iterator[tuple[str, Pieces]]:
    for path in _walk(local.folder):
        name = path.relative_to(local.folder).as_posix()
        if path.name == databases.INDEX:
            with databases.empty_index(path.parent) as draft, draft.open("rb") as file:
                yield name, backup.put(file)
        elif path.suffix == ".sqlite":
            with local.archive.scratch() as draft:
                if not (salvage.copy(path, draft) and salvage.is_sound(draft)):
                    raise Corrupt(
                        "{path} is damaged, so no snapshot was taken. Run `edgenode check`.", path=path
                    )
                with draft.open("rb") as file:
                    yield name, backup.put(file, _DATABASE_PIECE_BYTES)
        else:
            with suppress(FileNotFoundError), path.open("rb") as file:
                yield name, backup.put(file)


def _walk(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        is_archive = Path(parent) == folder or Path(parent).parent == folder / "projects"
        patterns = (*_SIDE_FILES, *(_LEFT_OUT if is_archive else ()))
        for names in (folders, files):
            names[:] = sorted(name for name in names if not any(fnmatchcase(name, p) for p in patterns))
        yield from (path for name in files if (path := Path(parent, name)).is_file())
