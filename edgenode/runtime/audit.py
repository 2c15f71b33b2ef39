"""The node's own trail of who did what. Each entry's hash covers the one before, so an edit shows.

Entries name studies by key and never name a patient, so the trail outlives an erased study harmlessly.
"""

import codecs
import getpass
import hashlib
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, fields
from datetime import UTC, datetime
from typing import BinaryIO
from weakref import WeakKeyDictionary

import msgspec

from edgenode.model import canonical
from edgenode.model.errors import BadCall, Corrupt, NewerFormat, OutOfSpace
from edgenode.model.spreadsheet import csv_lines
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Database

AUDIT_VERSION = 1
GENESIS = "0" * 64
MAX_FIELD_CHARS = 500
ACTIONS = (
    "search",
    "view",
    "retrieve",
    "export",
    "store",
    "correct",
    "retract",
    "restore",
    "report",
    "review",
    "reidentify",
    "configure",
    "sign-in",
    "sign-in-failed",
    "denied",
    "claim",
    "acknowledge",
    "share",
)
# Repeats of these are merged: a viewer asks for each frame apart, and would bury the trail.
_EVERYDAY = frozenset({"search", "view", "retrieve", "store", "denied"})
MERGE_SECONDS = 300
_MAX_REMEMBERED = 10_000
_PAGE = 1000
_MAX_LINE_BYTES = 1 << 16
EXPORT_TYPES = {"jsonl": "application/jsonl", "csv": "text/csv"}

_SCHEMA = [
    """
    CREATE TABLE audit (
        seq INTEGER PRIMARY KEY AUTOINCREMENT, at TEXT NOT NULL, actor TEXT NOT NULL, action TEXT NOT NULL,
        protocol TEXT NOT NULL, study TEXT NOT NULL, detail TEXT NOT NULL, address TEXT NOT NULL,
        v INTEGER NOT NULL, hash TEXT NOT NULL);
    CREATE INDEX audit_by_study ON audit (study);
    """
]


@dataclass(frozen=True)
class Entry:
    seq: int
    at: str
    actor: str
    action: str
    protocol: str
    study: str
    detail: str
    address: str
    v: int
    hash: str


@dataclass(frozen=True)
class Filter:
    """Empty fields match everything. `since` and `until` are inclusive UTC dates, as 2025-01-31."""

    text: str = ""
    action: str = ""
    since: str = ""
    until: str = ""
    studies: Sequence[str] | None = None


Event = tuple[str, ...]


class _Memory:
    def __init__(self) -> None:
        self.seen: dict[Event, float] = {}
        self.unwritten: deque[Event] = deque()

    def take_unwritten(self) -> list[Event]:
        """Removes and returns the waiting entries. It takes no lock, since callers may hold one."""
        taken = []
        with suppress(IndexError):
            while True:
                taken.append(self.unwritten.popleft())
        return taken


COLUMNS = tuple(field.name for field in fields(Entry))
_SELECT = f"SELECT {', '.join(COLUMNS)} FROM audit"
_memories: WeakKeyDictionary[Database, _Memory] = WeakKeyDictionary()


def local_user() -> str:
    """The name under which a command is audited: the operating system's user."""
    try:
        return f"local:{getpass.getuser()}"
    except (KeyError, OSError):
        return "local:unknown"


def record(
    db: Database,
    actor: str,
    action: str,
    protocol: str,
    *,
    studies: Iterable[str] = (),
    detail: str = "",
    address: str = "",
) -> None:
    """Appends one entry for each study, or one with no study. It is on disk when this returns.

    A full disk must not keep a doctor from an image, so everyday actions then wait in memory for room.
    """
    if action not in ACTIONS:
        raise ValueError(f"unknown audit action {action!r}")
    now, at = time.monotonic(), datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    events = [
        tuple(
            canonical.text(text)[:MAX_FIELD_CHARS]
            for text in (actor, action, protocol, study, detail, address)
        )
        for study in dict.fromkeys(studies) or ("",)
    ]
    memory = _memories.setdefault(db, _Memory())
    events = [event for event in events if now - memory.seen.get(event, -math.inf) >= MERGE_SECONDS]
    if not events:
        return
    waiting, stamped = memory.take_unwritten(), [(at, *event) for event in events]
    try:
        _append(db, waiting + stamped)
        waiting = []
    except OutOfSpace:
        if action not in _EVERYDAY or len(waiting) > _MAX_REMEMBERED:
            raise
        waiting += stamped
    finally:
        memory.unwritten.extend(waiting)
    if action in _EVERYDAY:
        if len(memory.seen) > _MAX_REMEMBERED:
            memory.seen.clear()
        memory.seen.update(dict.fromkeys(events, now))


def _append(db: Database, events: list[Event]) -> None:
    db.ensure("audit", _SCHEMA)
    with db.write() as c:
        last = c.execute("SELECT hash FROM audit ORDER BY seq DESC LIMIT 1").fetchone()
        # Counting from SQLite's own counter leaves a gap where the newest entries were deleted.
        counter = c.execute("SELECT seq FROM sqlite_sequence WHERE name = 'audit'").fetchone()
        previous = last[0] if last else GENESIS
        for seq, event in enumerate(events, (counter[0] if counter else 0) + 1):
            row = (seq, *event, AUDIT_VERSION)
            previous = _hash(previous, row)
            c.execute("INSERT INTO audit VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", (*row, previous))


def _hash(previous: str, row: tuple[object, ...]) -> str:
    return hashlib.sha256(previous.encode() + canonical.encode(row)).hexdigest()


def search(db: Database, wanted: Filter, *, limit: int, offset: int = 0) -> list[Entry]:
    """Matching entries, newest first."""
    where, args = _conditions(wanted)
    db.ensure("audit", _SCHEMA)
    sql = f"{_SELECT} WHERE {where} ORDER BY seq DESC LIMIT ? OFFSET ?"
    return [Entry(*row) for row in db.rows(sql, (*args, limit, offset))]


def entries(db: Database, wanted: Filter) -> Iterator[Entry]:
    """Matching entries, oldest first, in bounded memory."""
    where, args = _conditions(wanted)
    db.ensure("audit", _SCHEMA)
    after = 0
    while rows := db.rows(f"{_SELECT} WHERE seq > ? AND {where} ORDER BY seq LIMIT {_PAGE}", (after, *args)):
        yield from (Entry(*row) for row in rows)
        after = rows[-1][0]


def viewed(db: Database, actor: str, studies: Sequence[str]) -> set[str]:
    """Those of `studies` that `actor` has opened."""
    where, args = _conditions(Filter(action="view", studies=studies))
    db.ensure("audit", _SCHEMA)
    return {
        row[0]
        for row in db.rows(f"SELECT DISTINCT study FROM audit WHERE actor = ? AND {where}", (actor, *args))
    }


def last_work(db: Database) -> int:
    """A number that changes whenever a study is stored, opened, fetched or reported here."""
    db.ensure("audit", _SCHEMA)
    actions = listed(("store", "view", "retrieve", "report", "correct"))
    row = db.one(f"SELECT rowid FROM audit WHERE +action IN {LISTED} ORDER BY rowid DESC LIMIT 1", (actions,))
    return row[0] if row else 0


def _conditions(wanted: Filter) -> tuple[str, list[str]]:
    studies = "" if wanted.studies is None else listed(wanted.studies)
    tests = {
        "instr(lower(printf('%s %s %s %s %s', actor, protocol, study, detail, address)), lower(?))": (
            wanted.text
        ),
        "action = ?": wanted.action,
        "at >= ?": wanted.since and _day(wanted.since),
        "substr(at, 1, 10) <= ?": wanted.until and _day(wanted.until),
        f"study IN {LISTED}": studies,
    }
    used = {test: value for test, value in tests.items() if value}
    return " AND ".join(used) or "1", list(map(canonical.text, used.values()))


def _day(text: str) -> str:
    try:
        return datetime.fromisoformat(text).date().isoformat()
    except ValueError:
        raise BadCall("{text} is not a date. Write it as 2025-01-31.", text=repr(text[:40])) from None


def verify(db: Database, anchor: str = "") -> tuple[int, str]:
    """Checks this node's trail like `verify_entries`, and also that no entries are missing at its end."""
    db.ensure("audit", _SCHEMA)
    written = db.one("SELECT seq FROM sqlite_sequence WHERE name = 'audit'")
    count, head = verify_entries(entries(db, Filter()), anchor)
    if written and count < written[0]:
        raise Corrupt(
            "Audit entries {count} to {written} were removed. Compare with a backup.",
            count=count + 1,
            written=written[0],
        )
    return count, head


def verify_entries(trail: Iterable[Entry], anchor: str = "") -> tuple[int, str]:
    """Checks a hash chain, and returns its length and newest hash. Raises `Corrupt` at a break.

    Whoever can write the folder can also recompute a whole chain. So `anchor`, a hash that was noted earlier
    and kept elsewhere, must be in the chain: that proves everything up to it.
    """
    count, previous, anchored = 0, GENESIS, anchor in ("", GENESIS)
    for count, entry in enumerate(trail, 1):
        if isinstance(entry.v, int) and entry.v > AUDIT_VERSION:
            raise NewerFormat("The audit trail", entry.v, AUDIT_VERSION)
        if entry.seq != count:
            raise Corrupt(
                "Audit entry {count} is missing. Compare with a backup or an earlier export.", count=count
            )
        if entry.hash != _hash(previous, astuple(entry)[:-1]):
            raise Corrupt(
                "Audit entry {count} was changed. Compare with a backup or an earlier export.", count=count
            )
        previous = entry.hash
        anchored = anchored or previous == anchor
    if not anchored:
        raise Corrupt("The audit trail does not hold that hash: it was rewritten or cut short since then.")
    return count, previous


def export(db: Database, wanted: Filter, export_format: str) -> Iterator[bytes]:
    """The lines of a file in one of `EXPORT_TYPES`. A bad filter is refused before the first of them."""
    _conditions(wanted)
    if export_format == "csv":
        return map(str.encode, csv_lines(COLUMNS, map(astuple, entries(db, wanted))))
    return (msgspec.json.encode(entry) + b"\n" for entry in entries(db, wanted))


def read_export(file: BinaryIO) -> Iterator[Entry]:
    for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_BYTES), b""), 1):
        if line.strip():
            try:
                yield msgspec.json.decode(line.removeprefix(codecs.BOM_UTF8), type=Entry)
            except (msgspec.DecodeError, UnicodeError, RecursionError):
                raise Corrupt(
                    "Line {number} is not an audit entry. Give a JSON lines export, in UTF-8.", number=number
                ) from None
