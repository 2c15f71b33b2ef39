"""Finds damage in a SQLite file, and saves what can still be read."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from edgenode.model.errors import Corrupt
from edgenode.storage.durable import fsync
from edgenode.storage.embedded_catalog import EmbeddedCatalog
from edgenode.storage.sqlite import BUSY_SECONDS

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_SIDE_FILES = ("", "-wal", "-shm")


def is_sound(path: Path) -> bool:
    """Checks every page of a SQLite file. An absent file passes, since it is made when needed."""
    return _answer(path, "PRAGMA integrity_check(1)") == "ok"


def opens(path: Path) -> bool:
    return _answer(path, "SELECT 'ok', count(*) FROM sqlite_master") == "ok"


def _answer(path: Path, sql: str) -> str:
    if not path.exists():
        return "ok"
    try:
        with closing(sqlite3.connect(path, timeout=BUSY_SECONDS)) as db:
            return str(db.execute(sql).fetchone()[0])
    except (sqlite3.DatabaseError, UnicodeError) as error:
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE:
            return ""
        raise


def readable_rows(path: Path, sql: str) -> Iterator[Any]:
    """The rows before the first damaged page."""
    with (
        suppress(sqlite3.DatabaseError, UnicodeError),
        closing(sqlite3.connect(path, timeout=BUSY_SECONDS)) as db,
    ):
        yield from db.execute(sql)


def copy(source: Path, target: Path) -> bool:
    """Copies one database over another in one transaction, so that other processes see all of it or none.

    Returns False if damage to either file's first page prevents that.
    """
    try:
        with (
            closing(sqlite3.connect(source, timeout=BUSY_SECONDS)) as old,
            closing(sqlite3.connect(target, timeout=BUSY_SECONDS)) as new,
        ):
            old.backup(new)
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF in _DAMAGE:
            return False
        raise
    return True


def remove(path: Path) -> None:
    for ending in reversed(_SIDE_FILES):
        Path(f"{path}{ending}").unlink(missing_ok=True)


def rewrite_catalog(path: Path, ids: list[str], identity: str, aside: Path) -> None:
    """Replaces a damaged catalog, which nothing may have open, by one with the documents that still read.

    `ids` are more documents to try, and `identity` is the catalog's as the index knows it.
    """
    draft = path.with_name(f"salvaged-{path.name}")
    remove(draft)
    with closing(EmbeddedCatalog(draft)) as new, suppress(Corrupt), closing(EmbeddedCatalog(path)) as old:
        newest_first = "SELECT id FROM documents ORDER BY seq DESC"
        listed = [
            row[0] for sql in ("SELECT id FROM documents", newest_first) for row in readable_rows(path, sql)
        ]
        wanted = list(dict.fromkeys([*ids, *listed]))
        for start in range(0, len(wanted), 500):
            documents = []
            for id_ in wanted[start : start + 500]:
                with suppress(Corrupt, sqlite3.DatabaseError, TypeError, ValueError):
                    documents += old.get([id_])
            new.put(documents)
    with closing(sqlite3.connect(draft)) as db, db:
        db.execute("UPDATE identity SET value = ?1 WHERE ?1 != ''", (identity,))
    for ending in _SIDE_FILES:
        with suppress(FileNotFoundError):
            Path(f"{path}{ending}").replace(f"{aside}{ending}")
    draft.replace(path)
    fsync(path.parent)
