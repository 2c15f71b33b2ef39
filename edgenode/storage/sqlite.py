"""One SQLite file, shared by threads and processes: one writer at a time, any number of readers."""

import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from edgenode.model.errors import Corrupt, NewerFormat, OutOfSpace, Unavailable
from edgenode.model.message import Message, message
from edgenode.storage.durable import DISK_FULL

Connection = sqlite3.Connection
Row = sqlite3.Row
Arguments = Sequence[Any] | Mapping[str, Any]

BUSY_SECONDS = 60
_IDLE_READERS = 4
_WAL_BYTES_KEPT = 1 << 20
_NO_SPACE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE)


class Database:
    def __init__(self, path: Path, *, durable: bool = True) -> None:
        """Opens the file. With `durable` off, a power cut may undo the last commits, but not damage it."""
        self.path = path
        self._durable = durable
        self._lock = threading.RLock()
        self._writing_thread: int | None = None
        self._readers: list[Connection] = []
        self._ensured: set[str] = set()
        with self._explained():
            self._writer = self._connect()
            if not self._writer.execute("PRAGMA page_count").fetchone()[0]:
                self._writer.execute("PRAGMA auto_vacuum = INCREMENTAL")
            self._writer.execute("PRAGMA journal_mode = WAL")

    @property
    def is_writing(self) -> bool:
        """Whether this thread is inside `write`."""
        return self._writing_thread == threading.get_ident()

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """Opens a write transaction. One begun inside another is part of it."""
        with self._lock, self._explained():
            if self._writer.in_transaction:
                yield self._writer
                return
            self._writer.execute("BEGIN IMMEDIATE")
            self._writing_thread = threading.get_ident()
            try:
                yield self._writer
                self._writer.commit()
            finally:
                self._writing_thread = None
                self._writer.rollback()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Opens a consistent snapshot. Inside `write`, it sees what that has written."""
        if self.is_writing:
            yield self._writer
            return
        with self._explained():
            reader = self._take_reader()
            try:
                reader.execute("BEGIN")
                yield reader
            finally:
                reader.rollback()
                self._put_back(reader)

    def rows(self, sql: str, arguments: Arguments = ()) -> list[Row]:
        """Runs one query and returns its rows. It needs no transaction, so it is cheaper than `read`."""
        if self.is_writing:
            return self._writer.execute(sql, arguments).fetchall()
        with self._explained():
            reader = self._take_reader()
            try:
                return reader.execute(sql, arguments).fetchall()
            finally:
                self._put_back(reader)

    def one(self, sql: str, arguments: Arguments = ()) -> Row | None:
        rows = self.rows(sql, arguments)
        return rows[0] if rows else None

    def execute(self, sql: str, arguments: Arguments = ()) -> int:
        """Runs one statement that writes, and returns the number of rows that it changed."""
        with self.write() as db:
            return db.execute(sql, arguments).rowcount

    def ensure(self, feature: str, migrations: Sequence[str]) -> None:
        """Brings a feature's tables up to date. Its format version is the number of its migrations."""
        if feature in self._ensured:
            return
        if self._version(feature) < len(migrations):
            with self.write() as db:
                db.execute("CREATE TABLE IF NOT EXISTS formats (feature TEXT PRIMARY KEY, version INTEGER)")
                for script in migrations[self._version(feature) :]:
                    run_script(db, script)
                db.execute("REPLACE INTO formats VALUES (?, ?)", (feature, len(migrations)))
        if (found := self._version(feature)) > len(migrations):
            what = message("The {feature} data in {path}", feature=feature, path=self.path)
            raise NewerFormat(what, found, len(migrations))
        if not self.is_writing:  # an open transaction may yet be undone
            self._ensured.add(feature)

    def compact(self) -> None:
        """Returns free pages to the file system, and empties the log, which may hold deleted rows."""
        with self._lock, self._explained():
            self._writer.executescript(
                "PRAGMA incremental_vacuum; PRAGMA busy_timeout = 1000; PRAGMA wal_checkpoint(TRUNCATE);"
                f"PRAGMA busy_timeout = {BUSY_SECONDS * 1000}"
            )

    def damaged(self, what: Message | str) -> Corrupt:
        """Marks this file for repair, and returns the error to raise."""
        with suppress(OSError):
            damage_marker(self.path).touch()
        return Corrupt("{what} is damaged. Run `edgenode check`.", what=what)

    def close(self) -> None:
        with self._lock:
            while self._readers:
                self._readers.pop().close()
            self._writer.close()

    def _version(self, feature: str) -> int:
        if not self.one("SELECT 1 FROM sqlite_master WHERE name = 'formats'"):
            return 0
        row = self.one("SELECT version FROM formats WHERE feature = ?", (feature,))
        return int(row[0]) if row else 0

    def _take_reader(self) -> Connection:
        try:
            return self._readers.pop()
        except IndexError:
            return self._connect()

    def _put_back(self, reader: Connection) -> None:
        if len(self._readers) < _IDLE_READERS:
            self._readers.append(reader)
        else:
            reader.close()

    def _connect(self) -> Connection:
        db = sqlite3.connect(self.path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        db.row_factory = Row
        db.execute(f"PRAGMA synchronous = {'FULL' if self._durable else 'NORMAL'}")
        db.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES_KEPT}")
        db.execute("PRAGMA secure_delete = ON")
        return db

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0)
            if code in _NO_SPACE:
                raise OutOfSpace(DISK_FULL) from error
            if code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise self.damaged(str(self.path)) from error
            if code & 0xFF == sqlite3.SQLITE_BUSY:
                raise Unavailable(
                    "Another process keeps {path} locked. Try again.", path=self.path
                ) from error
            if code & 0xFF in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                raise Unavailable(
                    "Cannot write {path}. Run as the folder's owner.", path=self.path
                ) from error
            raise


def damage_marker(path: Path) -> Path:
    """The file that marks a database as damaged, so that the node repairs it by itself."""
    return path.with_name(path.name + ".damaged")


def run_script(db: Connection, script: str) -> None:
    """Like `executescript`, but inside the open transaction."""
    statement = ""
    for piece in script.split(";"):
        statement += piece + ";"
        if sqlite3.complete_statement(statement):
            db.execute(statement)
            statement = ""
