"""Reads all that an archive stores, to find damage: its documents by id, then its objects by digest."""

from collections.abc import Iterator
from dataclasses import dataclass

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.storage.sqlite import Database
from edgenode.verify import damage

_MIGRATIONS = ("CREATE TABLE scrubs (origin TEXT PRIMARY KEY, place TEXT NOT NULL, ended REAL NOT NULL);",)
_DOCUMENTS, _OBJECTS = "documents ", "objects "
_AT_ONCE = 100
_BYTES_AT_ONCE = 8 << 20
_DOCUMENT_BYTES = 10_000


@dataclass(frozen=True)
class Step:
    """The counts of one batch of a scrub."""

    place: str
    """The position to resume from. It stays valid when the index is rebuilt."""
    documents: int
    objects: int
    bytes: int
    damaged: int


def steps(local: LocalNode, archive: Archive, place: str = "") -> Iterator[Step]:
    """Scrubs from `place` on, and yields after each batch."""
    if not place.startswith(_OBJECTS):
        after = place.removeprefix(_DOCUMENTS)
        while ids := archive.index.documents.ids_after(after, _AT_ONCE):
            after, damaged = ids[-1], damage.examine_documents(local, archive, ids)
            yield Step(_DOCUMENTS + after, len(ids), 0, len(ids) * _DOCUMENT_BYTES, damaged)
        place = _OBJECTS
    after = place.removeprefix(_OBJECTS)
    archive.index.catch_up()
    while rows := archive.index.objects.claimed_after(after, _AT_ONCE):
        digests, size = [], 0
        for digest, its_size in rows:
            digests.append(digest)
            if (size := size + its_size) > _BYTES_AT_ONCE:
                break
        after, damaged = digests[-1], damage.examine_objects(local, archive, digests)
        yield Step(_OBJECTS + after, 0, len(digests), size, damaged)


def size(archive: Archive) -> int:
    """Estimates how many documents and objects a pass reads."""
    return archive.index.documents.count() + archive.index.objects.count_held()


def due_position(local: LocalNode, archive: Archive, now: float, interval_seconds: float) -> str | None:
    """Returns where a pass should start or resume, if one is due. A clock set back never delays one."""
    row = _table(local).one("SELECT place, ended FROM scrubs WHERE origin = ?", (archive.origin,))
    place, ended = row or ("", -interval_seconds)
    return str(place) if place or abs(now - ended) >= interval_seconds else None


def save_position(local: LocalNode, archive: Archive, place: str, now: float) -> None:
    """Stores how far a pass has come. An empty `place` means that it has ended."""
    _table(local).execute("REPLACE INTO scrubs VALUES (?, ?, ?)", (archive.origin, place, now))


def _table(local: LocalNode) -> Database:
    local.private.ensure("scrubs", _MIGRATIONS)
    return local.private
