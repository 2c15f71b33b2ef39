"""Reads and writes many SQLite rows in one statement.

`executemany` and a cursor release the GIL for each row. Beside busy threads, getting it back costs several
times more than the row itself.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import msgspec

from edgenode.storage.sqlite import Arguments, Connection

LISTED = "(SELECT value FROM json_each(?))"
"""After `IN`, with an argument from `listed`."""
# Few sizes, so that the prepared statements are used again.
_ROWS_AT_ONCE = (256, 32, 4, 1)


def listed(values: Iterable[Any]) -> str:
    """Encodes values as the one argument of `LISTED`."""
    return msgspec.json.encode(list(values)).decode()


def insert(db: Connection, sql: str, rows: Sequence[Sequence[Any]]) -> None:
    """Runs a statement that has `VALUES {}` on all of these rows, in their order."""
    start = 0
    for size in _ROWS_AT_ONCE:
        while len(rows) - start >= size:
            marks = ",".join([f"({','.join('?' * len(rows[0]))})"] * size)
            db.execute(sql.format(marks), list(chain.from_iterable(rows[start : start + size])))
            start += size


def select(db: Connection, columns: str, source: str, arguments: Arguments = ()) -> list[list[Any]]:
    """Rows of numbers and plain text, in no order. `source` is what follows `FROM`."""
    sql = f"SELECT json_group_array(json_array({columns})) FROM {source}"
    return msgspec.json.decode(db.execute(sql, arguments).fetchone()[0], type=list[list[Any]])
