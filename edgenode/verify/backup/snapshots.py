"""What a snapshot lists, and the upkeep of a backup folder."""

from collections.abc import Iterator
from typing import Annotated

import msgspec

from edgenode.archive.blobs import Form
from edgenode.model.errors import Corrupt
from edgenode.storage.copying import Track
from edgenode.verify.backup.store import Pieces, Vault

_STEP = r"(?!\.\.?(/|\Z))[^/\0]+"
InnerPath = Annotated[str, msgspec.Meta(pattern=rf"\A{_STEP}(/{_STEP})*\Z")]
ArchivePath = Annotated[str, msgspec.Meta(pattern=r"\A(\.|projects/[\w-]+)\Z")]


class Blob(msgspec.Struct, array_like=True):
    form: Form
    pieces: Pieces


class StudyRecord(msgspec.Struct):
    fingerprint: str
    """Of its documents' ids."""
    documents: Pieces
    objects: dict[Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")], Blob]

    def pieces(self) -> list[str]:
        return [*self.documents, *(name for blob in self.objects.values() for name in blob.pieces)]


class Snapshot(msgspec.Struct):
    archives: dict[ArchivePath, dict[str, Pieces]]
    """By folder and by study key, the pieces of each study's record."""
    files: dict[InnerPath, Pieces]
    at: str
    objects: int


def load(vault: Vault, number: int) -> Snapshot:
    return vault.get_json(vault.snapshot(number), Snapshot)


def prune(vault: Vault, keep: int) -> int:
    """Keeps the newest snapshots, and only the pieces that they need. Returns how many went."""
    numbers = vault.snapshots()
    needed = {name for number in numbers[-keep:] for name in _needed(vault, number)}
    for number in numbers[:-keep]:
        vault.forget_snapshot(number)
    vault.discard(set(vault.names()) - needed)
    return len(numbers[:-keep])


def check(vault: Vault, track: Track) -> list[int]:
    """Reads every piece, and returns the snapshots that are not whole.

    A damaged piece is deleted, so that the next backup writes it again.
    """
    damaged = []
    names = vault.names()
    for name in track(names, len(names), "Reading the backup"):
        try:
            list(vault.get([name]))
        except Corrupt:
            damaged.append(name)
    vault.discard(damaged)
    return [number for number in vault.snapshots() if not _is_whole(vault, number)]


def _is_whole(vault: Vault, number: int) -> bool:
    try:
        return vault.has(_needed(vault, number))
    except Corrupt:
        return False


def _needed(vault: Vault, number: int) -> Iterator[str]:
    yield from vault.snapshot(number)
    snapshot = load(vault, number)
    for pieces in snapshot.files.values():
        yield from pieces
    for studies in snapshot.archives.values():
        for pieces in studies.values():
            yield from pieces
            yield from vault.get_json(pieces, StudyRecord).pieces()
