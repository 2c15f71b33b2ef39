"""Alarms: problems that need a person. One stays up, across restarts, until its cause is gone."""

import logging
import time
from dataclasses import dataclass

from edgenode.model.errors import OutOfSpace
from edgenode.model.message import Message
from edgenode.runtime import stored_messages
from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE alarms (key TEXT PRIMARY KEY, message TEXT NOT NULL, since REAL NOT NULL);",)

_KIND = "alarm"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Alarm:
    key: str
    """A kind such as `disk`, which may be followed by `:` and what it is about."""
    message: Message
    since: float


class Alarms:
    def __init__(self, private: Database) -> None:
        self._db = private
        private.ensure("alarms", _MIGRATIONS)
        stored_messages.ensure(private)

    def set(self, key: str, message: Message) -> None:
        """Raises or updates an alarm. The message says what is wrong and what to do, and names no patient."""
        row = self._db.one("SELECT message FROM alarms WHERE key = ?", (key,))
        if row and stored_messages.load(self._db, _KIND, row[0]) == message:
            return
        log.warning("Alarm: %s", message)
        try:
            sql = "INSERT INTO alarms VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET message = excluded.message"
            self._db.execute(sql, (key, stored_messages.save(self._db, _KIND, message), time.time()))
        except OutOfSpace:
            log.warning("The disk is too full to record that alarm.")

    def clear(self, key: str) -> None:
        if self._db.one("SELECT 1 FROM alarms WHERE key = ?", (key,)):
            self._db.execute("DELETE FROM alarms WHERE key = ?", (key,))

    def all(self) -> list[Alarm]:
        rows = self._db.rows("SELECT key, message, since FROM alarms ORDER BY since")
        return [Alarm(key, stored_messages.load(self._db, _KIND, text), since) for key, text, since in rows]
