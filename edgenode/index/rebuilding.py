"""Rebuilds the index in steps, each of which survives an interruption."""

from collections.abc import Iterator

from edgenode.index.index import Index
from edgenode.storage.interface import Catalog


def begin(index: Index, catalog: Catalog) -> tuple[int, int]:
    """Empties the index, unless a rebuild is under way. Returns the documents done, and their total."""
    # Asked first, so that an index is never emptied while its catalog cannot be reached.
    changes = catalog.changes("", 1)
    total = len(changes.documents) + changes.pending
    with index.db.write() as db:
        goal = db.execute("SELECT value FROM meta WHERE key = 'rebuilding'").fetchone()
        if not (goal and _done(index) < goal[0] and catalog.changes(index.since, 1).documents):
            index.reset()
            db.execute("INSERT INTO meta VALUES ('rebuilding', ?)", (total,))
        return _done(index), total


def documents_indexed(index: Index) -> Iterator[int]:
    """Finishes the rebuild, and yields once for each document, whichever process indexed it."""
    done, more = _done(index), True
    while more:
        more = bool(index.step())
        before, done = done, _done(index)
        yield from range(before, done)
    index.db.execute("DELETE FROM meta WHERE key = 'rebuilding'")


def _done(index: Index) -> int:
    return int(index.db.rows("SELECT ifnull(max(row), 0) FROM documents")[0][0])
