"""One pass over all that an archive stores: its documents by id, and then its objects by digest."""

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
    place: str
    """Where to go on from. It stays valid when the index is rebuilt."""
    documents: int
    objects: int
    bytes: int
    damaged: int


def steps(local: LocalNode, archive: Archive, place: str = "") -> Iterator[Step]:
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
    """About how many documents and objects a pass reads."""
    return archive.index.documents.count() + archive.index.objects.count_held()


def due_place(local: LocalNode, archive: Archive, now: float, rest_seconds: float) -> str | None:
    """Where a pass should start or go on, or None. A clock that was set back never puts one off."""
    row = _table(local).one("SELECT place, ended FROM scrubs WHERE origin = ?", (archive.origin,))
    place, ended = row or ("", -rest_seconds)
    return str(place) if place or abs(now - ended) >= rest_seconds else None


def remember(local: LocalNode, archive: Archive, place: str, now: float) -> None:
    """An empty place records that a pass has ended."""
    _table(local).execute("REPLACE INTO scrubs VALUES (?, ?, ?)", (archive.origin, place, now))


def _table(local: LocalNode) -> Database:
    local.private.ensure("scrubs", _MIGRATIONS)
    return local.private
