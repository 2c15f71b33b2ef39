"""The records of a snapshot, and the pruning and checking of a backup folder."""

from collections.abc import Iterator
from typing import Annotated

import msgspec

from edgenode.archive.blobs import Form
from edgenode.model.errors import Corrupt
from edgenode.storage.copying import Track
from edgenode.verify.backup.store import BackupStore, Pieces

_STEP = r"(?!\.\.?(/|\Z))[^/\0]+"
InnerPath = Annotated[str, msgspec.Meta(pattern=rf"\A{_STEP}(/{_STEP})*\Z")]
ArchivePath = Annotated[str, msgspec.Meta(pattern=r"\A(\.|projects/[\w-]+)\Z")]


class Blob(msgspec.Struct, array_like=True):
    """One object in a backup: its stored form and its pieces."""

    form: Form
    pieces: Pieces


class StudyRecord(msgspec.Struct):
    """One study in a snapshot: its catalog documents and its objects."""

    fingerprint: str
    """A hash of the documents' ids, which shows whether they changed since the last snapshot."""
    documents: Pieces
    objects: dict[Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")], Blob]

    def pieces(self) -> list[str]:
        return [*self.documents, *(name for blob in self.objects.values() for name in blob.pieces)]


class Snapshot(msgspec.Struct):
    """Everything that one backup run saved."""

    archives: dict[ArchivePath, dict[str, Pieces]]
    """By folder and by study key, the pieces of each study's record."""
    files: dict[InnerPath, Pieces]
    at: str
    objects: int


def load(backup: BackupStore, number: int) -> Snapshot:
    return backup.get_json(backup.snapshot(number), Snapshot)


def prune(backup: BackupStore, keep: int) -> int:
    """Deletes all but the newest snapshots, and the pieces that only they needed.

    Returns how many it deleted.
    """
    numbers = backup.snapshots()
    needed = {name for number in numbers[-keep:] for name in _needed(backup, number)}
    for number in numbers[:-keep]:
        backup.forget_snapshot(number)
    backup.discard(set(backup.names()) - needed)
    return len(numbers[:-keep])


def check(backup: BackupStore, track: Track) -> list[int]:
    """Reads every piece, and returns the snapshots that are not whole.

    A damaged piece is deleted, so that the next backup writes it again.
    """
    damaged = []
    names = backup.names()
    for name in track(names, len(names), "Reading the backup"):
        try:
            list(backup.get([name]))
        except Corrupt:
            damaged.append(name)
    backup.discard(damaged)
    return [number for number in backup.snapshots() if not _is_whole(backup, number)]


def _is_whole(backup: BackupStore, number: int) -> bool:
    try:
        return backup.has(_needed(backup, number))
    except Corrupt:
        return False


def _needed(backup: BackupStore, number: int) -> Iterator[str]:
    yield from backup.snapshot(number)
    snapshot = load(backup, number)
    for pieces in snapshot.files.values():
        yield from pieces
    for studies in snapshot.archives.values():
        for pieces in studies.values():
            yield from pieces
            yield from backup.get_json(pieces, StudyRecord).pieces()
