"""What needs a person's attention. An alarm stays up, across restarts, until its cause clears it."""

import logging
import time
from dataclasses import dataclass

from edgenode.model.errors import OutOfSpace
from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE alarms (key TEXT PRIMARY KEY, message TEXT NOT NULL, since REAL NOT NULL);",)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Alarm:
    key: str
    """A kind such as `disk`, which may be followed by `:` and what it is about."""
    message: str
    since: float


class Alarms:
    def __init__(self, private: Database) -> None:
        self._db = private
        private.ensure("alarms", _MIGRATIONS)

    def set(self, key: str, message: str) -> None:
        """The message says what is wrong and what to do, and names no patient."""
        if self._db.one("SELECT 1 FROM alarms WHERE key = ? AND message = ?", (key, message)):
            return
        log.warning("Alarm: %s", message)
        try:
            sql = "INSERT INTO alarms VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET message = excluded.message"
            self._db.execute(sql, (key, message, time.time()))
        except OutOfSpace:
            log.warning("The disk is too full to record that alarm.")

    def clear(self, key: str) -> None:
        if self._db.one("SELECT 1 FROM alarms WHERE key = ?", (key,)):
            self._db.execute("DELETE FROM alarms WHERE key = ?", (key,))

    def all(self) -> list[Alarm]:
        return [Alarm(*row) for row in self._db.rows("SELECT key, message, since FROM alarms ORDER BY since")]
