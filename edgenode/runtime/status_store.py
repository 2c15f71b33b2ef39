"""The running node's current state, stored for `status` and the console. The file is disposable."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from edgenode.model.errors import Corrupt, OutOfSpace
from edgenode.storage.sqlite import Database

LINKS = "links"
HEALTH = "health"
_MIGRATIONS = (
    "CREATE TABLE notices (topic TEXT, name TEXT, body BLOB NOT NULL, PRIMARY KEY (topic, name));",
)


class StatusStore:
    def __init__(self, folder: Path) -> None:
        try:
            self._open(folder)
        except Corrupt:
            for path in folder.glob("board.sqlite*"):
                path.unlink()
            self._open(folder)

    def publish(self, topic: str, notices: Mapping[str, Any]) -> None:
        """Sets entries by name. None deletes one."""
        with suppress(OutOfSpace), self.db.write() as db:
            for name, body in notices.items():
                db.execute("DELETE FROM notices WHERE topic = ? AND name = ?", (topic, name))
                if body is not None:
                    db.execute(
                        "INSERT INTO notices VALUES (?, ?, ?)", (topic, name, msgspec.json.encode(body))
                    )

    def read(self, topic: str) -> dict[str, Any]:
        rows = self.db.rows("SELECT name, body FROM notices WHERE topic = ? ORDER BY name", (topic,))
        return {name: msgspec.json.decode(body) for name, body in rows}

    def _open(self, folder: Path) -> None:
        self.db = Database(folder / "board.sqlite", durable=False)
        self.db.ensure("board", _MIGRATIONS)
