"""Truncates SQLite's write-ahead logs, which otherwise stay at their largest size."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

_WORTHWHILE_BYTES = 128 << 10


class WalTruncator:
    def __init__(self) -> None:
        self._written: dict[Path, int] = {}

    def trim(self, folders: Iterable[Path]) -> None:
        """Empties each log that nobody has written to since the last call. It never waits for a lock."""
        earlier, self._written = self._written, {}
        for log in (log for folder in folders for log in folder.glob("*.sqlite-wal")):
            with suppress(OSError, sqlite3.Error):
                stat = log.stat()
                self._written[log] = stat.st_mtime_ns
                if stat.st_size > _WORTHWHILE_BYTES and earlier.get(log) == stat.st_mtime_ns:
                    address = f"{log.with_suffix('.sqlite').absolute().as_uri()}?mode=rw"
                    with closing(sqlite3.connect(address, timeout=0, uri=True)) as db:
                        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
