"""Rebuilds the index in steps, each of which survives an interruption."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from edgenode.index import schema
from edgenode.index.index import Index
from edgenode.storage import salvage
from edgenode.storage.interface import Catalog


def begin(index: Index, catalog: Catalog) -> tuple[int, int]:
    """Empties the index, unless a rebuild is under way. Returns the documents done, and their total."""
    # Asked first, so that an index is never emptied while its catalog cannot be reached.
    changes = catalog.changes("", 1)
    total = len(changes.documents) + changes.pending
    with index._db.write() as db:
        goal = db.execute("SELECT value FROM meta WHERE key = 'rebuilding'").fetchone()
        if not (goal and index.documents.last_row() < goal[0] and catalog.changes(index.since, 1).documents):
            index.reset()
            db.execute("INSERT INTO meta VALUES ('rebuilding', ?)", (total,))
        return index.documents.last_row(), total


def documents_indexed(index: Index) -> Iterator[int]:
    """Finishes the rebuild, and yields once for each document, whichever process indexed it."""
    done, more = index.documents.last_row(), True
    while more:
        more = bool(index.step())
        before, done = done, index.documents.last_row()
        yield from range(before, done)
    index._db.execute("DELETE FROM meta WHERE key = 'rebuilding'")


def copy_kept_tables(damaged: Path, index: Index) -> None:
    """Copies what a rebuild cannot find in the catalog out of a damaged index file, as far as it reads."""
    with index._db.write() as db:
        for table in schema.KEPT_TABLES:
            for row in salvage.readable_rows(damaged, f"SELECT * FROM {table}"):
                db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def rewind(path: Path) -> tuple[list[str], str]:
    """Makes an index file read its catalog again from the start, but keeps its rows.

    Returns the ids of its documents and its catalog's identity, from which a damaged catalog is rewritten.
    """
    ids = [row[0] for row in salvage.readable_rows(path, "SELECT id FROM documents ORDER BY row")]
    meta = dict(salvage.readable_rows(path, "SELECT key, value FROM meta"))
    if meta and salvage.is_sound(path):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute("DELETE FROM meta WHERE key = 'since'")
    return ids, meta.get("catalog", "")
