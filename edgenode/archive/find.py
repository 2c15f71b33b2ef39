"""Finds patients, studies, series and instances.

C-FIND, QIDO-RS, search, the console and reports all use it.
"""

from collections.abc import Iterator

from edgenode.archive.archive import Archive
from edgenode.index.search.levels import DEFAULT_FIELDS, Level
from edgenode.index.search.query import Hit, Query

__all__ = ["DEFAULT_FIELDS", "Hit", "Level", "Query", "count", "find", "scan"]


def find(archive: Archive, query: Query) -> list[Hit]:
    return list(scan(archive, query))


def scan(archive: Archive, query: Query) -> Iterator[Hit]:
    """Streams from one snapshot. The index's log grows while that is open, so do no slow work per hit."""
    archive.try_catch_up_index()
    yield from archive.index.search(query)


def count(archive: Archive, query: Query) -> int:
    """How many hits there are, whatever the query's limit and offset."""
    archive.try_catch_up_index()
    return archive.index.count(query)
