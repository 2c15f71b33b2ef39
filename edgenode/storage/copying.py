"""Copies one back end's contents to another, reading everything back, and remembering how far it has come."""

import hashlib
import itertools
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from edgenode.model.errors import Corrupt, NotFound
from edgenode.storage.durable import make_folder, needing_space
from edgenode.storage.interface import Stores
from edgenode.storage.sqlite import Database

Track = Callable[[Iterable[str], int, str], Iterator[str]]
"""Passes items through, showing progress towards a total under a label."""

BATCH = 200
_BYTES_AT_ONCE = 64 << 20
_MIGRATIONS = (
    """
    CREATE TABLE progress (route TEXT NOT NULL, since TEXT NOT NULL);
    CREATE TABLE documents (name TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE objects (name TEXT PRIMARY KEY) WITHOUT ROWID;
    """,
)


class Copy:
    """A resumable copy of one back end to another.

    The source may be in use: each `run` catches up with it.
    """

    def __init__(self, source: Stores, target: Stores, record: Database, scratch: Path) -> None:
        self._source, self._target, self._record, self._scratch = source, target, record, scratch
        record.ensure("copy", _MIGRATIONS)
        route = f"{source.catalog.identity()} {target.catalog.identity()}"
        if not record.one("SELECT 1 FROM progress WHERE route = ?", (route,)):
            with record.write() as db:
                for table in ("progress", "documents", "objects"):
                    db.execute(f"DELETE FROM {table}")
                db.execute("INSERT INTO progress VALUES (?, '')", (route,))

    def run(self, track: Track) -> None:
        total = sum(1 for _ in self._source.objects.names())
        for _ in track(self._copy_objects(), total, "Objects"):
            pass
        first = self._source.catalog.changes(self._since(), 1)
        for _ in track(self._copy_documents(), len(first.documents) + first.pending, "Documents"):
            pass

    def drop_removed(self) -> None:
        """Deletes from the target what was evicted or erased at the source after it was copied."""
        for names in self._copied("objects"):
            self._target.objects.delete(sorted(set(names) - self._source.objects.sizes(names).keys()))
        for ids in self._copied("documents"):
            if gone := set(ids) - {document.id for document in self._source.catalog.get(ids)}:
                self._target.catalog.erase(sorted(gone))
                self._record.execute(f"DELETE FROM documents WHERE name IN ({_marks(gone)})", sorted(gone))

    def counts(self) -> tuple[int, int]:
        """The numbers of documents and of objects that were copied."""
        sql = "SELECT (SELECT count(*) FROM documents), (SELECT count(*) FROM objects)"
        documents, objects = self._record.rows(sql)[0]
        return documents, objects

    def _copy_objects(self) -> Iterator[str]:
        names = self._source.objects.names()
        while batch := list(itertools.islice(names, BATCH)):
            rows = self._record.rows(f"SELECT name FROM objects WHERE name IN ({_marks(batch)})", batch)
            sizes = self._source.objects.sizes(batch)
            there = self._target.objects.sizes([row[0] for row in rows])
            due, due_bytes = [], 0
            for name, size in sizes.items():
                if there.get(name) == size:
                    yield name
                    continue
                due.append(name)
                due_bytes += size
                if due_bytes > _BYTES_AT_ONCE:
                    yield from self._send(due)
                    due, due_bytes = [], 0
            yield from self._send(due)

    def _send(self, names: list[str]) -> list[str]:
        shutil.rmtree(self._scratch, ignore_errors=True)
        make_folder(self._scratch)
        hashes = {}
        for name in names:
            try:
                with self._source.objects.open(name) as blob, needing_space():
                    hashes[name] = _save(blob, self._scratch / name)
            except NotFound:  # evicted or packed since it was listed
                continue
        self._target.objects.put({name: self._scratch / name for name in hashes})
        for name, expected in hashes.items():
            with self._target.objects.open(name) as blob:
                if _hash(blob) != expected:
                    raise Corrupt(
                        "Object {name} changed on its way. Check the disks, and migrate again.", name=name
                    )
        with self._record.write() as db:
            db.executemany("INSERT OR IGNORE INTO objects VALUES (?)", [(name,) for name in hashes])
        return names

    def _copy_documents(self) -> Iterator[str]:
        while True:
            changes = self._source.catalog.changes(self._since(), BATCH)
            refused = self._target.catalog.put(changes.documents)
            ids = [document.id for document in changes.documents]
            stored = {document.id: document for document in self._target.catalog.get(ids)}
            for document in changes.documents:
                if stored.get(document.id) != document:
                    reason = refused.get(document.id, "It came back changed.")
                    raise Corrupt(
                        "Document {id} cannot be copied, so nothing has moved. {reason}",
                        id=document.id,
                        reason=reason,
                    )
            with self._record.write() as db:
                db.executemany("INSERT OR IGNORE INTO documents VALUES (?)", [(id_,) for id_ in ids])
                db.execute("UPDATE progress SET since = ?", (changes.last_seq,))
            yield from ids
            if not changes.pending:
                return

    def _since(self) -> str:
        return str(self._record.rows("SELECT since FROM progress")[0][0])

    def _copied(self, table: str) -> Iterator[list[str]]:
        sql, after = f"SELECT name FROM {table} WHERE name > ? ORDER BY name LIMIT {BATCH}", ""
        while names := [row[0] for row in self._record.rows(sql, (after,))]:
            yield names
            after = names[-1]


def _marks(values: Iterable[str]) -> str:
    return ", ".join("?" for _ in values)


def _save(blob: BinaryIO, path: Path) -> str:
    hasher = hashlib.sha256()
    with path.open("wb") as file:
        while chunk := blob.read(1 << 20):
            hasher.update(chunk)
            file.write(chunk)
    return hasher.hexdigest()


def _hash(blob: BinaryIO) -> str:
    return _save(blob, Path(os.devnull))
