"""Each device's recent associations, so that a person can see why it does not work. Node-private.

No patient's name or ID is kept: of a query, only the names of its keys and a few harmless values.
"""

import secrets
import time
from contextlib import suppress

import msgspec

from edgenode.model.errors import EdgenodeError
from edgenode.model.message import NO_MESSAGE, Message
from edgenode.runtime.status_store import StatusStore
from edgenode.storage.sqlite import Database

KEPT_PER_DEVICE = 10
"""So many of the latest associations are kept, and as many of the latest that had a problem."""
MAX_CALLS = 2000
_MAX_PROBLEMS = 5
_MIGRATIONS = (
    """CREATE TABLE device_calls (
        row INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, aet TEXT NOT NULL, troubled INTEGER NOT NULL,
        queried INTEGER NOT NULL, body BLOB NOT NULL);
    CREATE INDEX device_calls_by_aet ON device_calls (aet, row, troubled, queried);""",
)
_LATEST = "SELECT row FROM device_calls WHERE aet = :aet AND {} ORDER BY row DESC LIMIT {}"
# A device that polls its worklist each minute must not push out the one association that failed.
_TRIM = f"""DELETE FROM device_calls WHERE aet = :aet AND row NOT IN ({_LATEST.format(1, KEPT_PER_DEVICE)})
    AND row NOT IN ({_LATEST.format("troubled", KEPT_PER_DEVICE)})
    AND row NOT IN ({_LATEST.format("queried", 1)})"""
_TRIM_ALL = (
    "DELETE FROM device_calls WHERE row <= (SELECT row FROM device_calls ORDER BY row DESC LIMIT 1 OFFSET ?)"
)


class Offer(msgspec.Struct, array_like=True):
    """The transfer syntaxes that were proposed for one SOP class, and those that were accepted."""

    proposed: list[str] = []
    accepted: list[str] = []


class Query(msgspec.Struct):
    """One C-FIND. `keys` are those that had a value, and `ignored` those that could not be matched on."""

    level: str
    keys: list[str]
    ignored: list[str]
    answers: int = 0
    why_empty: Message = NO_MESSAGE


class Call(msgspec.Struct):
    """One association, in either direction. `aet` is the device's, or "" if it never said."""

    incoming: bool = True
    address: str = ""
    aet: str = ""
    id: str = msgspec.field(default_factory=lambda: secrets.token_hex(4))
    at: float = msgspec.field(default_factory=time.time)
    tls: bool = False
    software: str = ""
    offers: dict[str, Offer] = {}
    """By SOP Class UID."""
    requests: dict[str, int] = {}
    """How many of each operation ended."""
    problems: list[Message] = []
    query: Query | None = None

    def add_problem(self, problem: Message) -> bool:
        """Returns whether the problem is new, and was recorded."""
        if is_new := problem not in self.problems and len(self.problems) < _MAX_PROBLEMS:
            self.problems.append(problem)
        return is_new


def save(store: StatusStore, call: Call) -> None:
    """Adds the association, or updates it while it is still open. A failure to do so harms no service."""
    row = (call.id, call.aet, bool(call.problems), bool(call.query), msgspec.json.encode(call))
    with suppress(EdgenodeError), _table(store).write() as db:
        db.execute("REPLACE INTO device_calls VALUES (NULL, ?, ?, ?, ?, ?)", row)
        db.execute(_TRIM, {"aet": call.aet})
        db.execute(_TRIM_ALL, (MAX_CALLS,))


def calls(store: StatusStore) -> dict[str, list[Call]]:
    """The kept associations by AE title, the latest first."""
    found: dict[str, list[Call]] = {}
    for aet, body in _table(store).rows("SELECT aet, body FROM device_calls ORDER BY row DESC"):
        found.setdefault(aet, []).append(msgspec.json.decode(body, type=Call))
    return found


def forget(store: StatusStore, aet: str) -> None:
    _table(store).execute("DELETE FROM device_calls WHERE aet = ?", (aet,))


def _table(store: StatusStore) -> Database:
    store.db.ensure("device_calls", _MIGRATIONS)
    return store.db
