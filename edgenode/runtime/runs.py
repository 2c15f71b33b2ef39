"""Remembers which run of this folder each parent accepted last, and where the folder is.

A parent compares these with its own record, to tell a clone of the folder from the original.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE accepted_runs (link TEXT PRIMARY KEY, run TEXT NOT NULL);",)
_DECLARED = "*"


def previous(private: Database, link: str) -> tuple[str, bool]:
    """The run that a parent accepted last, and whether this copy may take over from another."""
    private.ensure("accepted runs", _MIGRATIONS)
    runs = dict(map(tuple, private.rows("SELECT link, run FROM accepted_runs")))
    return runs.get(link, ""), link not in runs and _DECLARED in runs


def record(private: Database, link: str, run: str) -> None:
    if previous(private, link)[0] != run:
        private.execute("REPLACE INTO accepted_runs VALUES (?, ?)", (link, run))


def take_over(private: Database) -> None:
    """Declares this copy of the folder to be the node. Each parent then stops any other copy."""
    private.ensure("accepted runs", _MIGRATIONS)
    with private.write() as db:
        db.execute("DELETE FROM accepted_runs")
        db.execute("INSERT INTO accepted_runs VALUES (?, '')", (_DECLARED,))


def place(folder: Path, salt: bytes) -> str:
    """A hash of where a folder is. A cloned disk has the same machine id, but other network cards."""
    facts = [str(folder.resolve())]
    cards = sorted(path.parent / "address" for path in Path("/sys/class/net").glob("*/device"))
    for path in (Path("/etc/machine-id"), *cards):
        with suppress(OSError):
            facts.append(path.read_text())
    return hashlib.sha256(salt + "\n".join(facts).encode(errors="replace")).hexdigest()[:16]
