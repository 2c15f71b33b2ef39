"""Names each life of this node's store, so that receipts from before a loss of data stop counting.

A store that is new, restored, emptied or rolled back is a new incarnation. Receipts name the one that wrote
them, and peers count only those of the incarnations that this node lists as living.
"""

import logging
import secrets
from collections.abc import Collection

from edgenode.storage.sqlite import Database

RELEASE_0_1 = ""
"""The incarnation of all that release 0.1.0 wrote."""

_MIGRATIONS = (
    """CREATE TABLE incarnation (name TEXT NOT NULL, catalog TEXT NOT NULL);
       CREATE TABLE incarnations (name TEXT PRIMARY KEY, ended INTEGER NOT NULL);""",
)

log = logging.getLogger(__name__)


class Incarnations:
    def __init__(self, private: Database) -> None:
        self._db = private
        private.ensure("incarnations", _MIGRATIONS)

    def current(self, catalog: str = "") -> str:
        """The incarnation to write in. `catalog` is the catalog's identity: another one ends the last."""
        row = self._db.one("SELECT name, catalog FROM incarnation")
        if row and catalog in ("", row["catalog"]):
            return str(row["name"])
        with self._db.write() as db:
            row = db.execute("SELECT name, catalog FROM incarnation").fetchone()
            if row and row["catalog"] not in ("", catalog):
                self.end_all()
            if not db.execute("UPDATE incarnation SET catalog = ?", (catalog,)).rowcount:
                name = secrets.token_hex(4)
                db.execute("INSERT INTO incarnation VALUES (?, ?)", (name, catalog))
                db.execute("INSERT INTO incarnations VALUES (?, 0)", (name,))
            return str(db.execute("SELECT name FROM incarnation").fetchone()[0])

    def living(self, in_catalog: Collection[str]) -> list[str]:
        """The incarnations whose receipts still count, given those that the catalog has in this node's name.

        Beside the current one, these are the one from before an upgrade, and those of other processes on
        the same CouchDB databases.
        """
        known = dict(map(tuple, self._db.rows("SELECT name, ended FROM incarnations")))
        for name in set(in_catalog) - known.keys():
            self._db.execute("INSERT OR IGNORE INTO incarnations VALUES (?, 0)", (name,))
            known[name] = False
        return sorted(name for name, ended in known.items() if not ended)

    def ended(self) -> set[str]:
        return {row[0] for row in self._db.rows("SELECT name FROM incarnations WHERE ended")}

    def end(self, name: str) -> None:
        with self._db.write() as db:
            db.execute("REPLACE INTO incarnations VALUES (?, 1)", (name,))
            db.execute("DELETE FROM incarnation WHERE name = ?", (name,))

    def end_all(self) -> None:
        """Ends every incarnation so far. This node then confirms again what it really holds."""
        with self._db.write() as db:
            db.execute("UPDATE incarnations SET ended = 1")
            db.execute("DELETE FROM incarnation")
            self.end(RELEASE_0_1)
        log.warning("This node's store was restored or replaced. It confirms again all that it holds.")
