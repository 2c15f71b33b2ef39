"""Records that this node is being retired. It then stores no new images, and tells its children."""

from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE retirement (told TEXT PRIMARY KEY, receipt TEXT NOT NULL DEFAULT '');",)
_BEGUN = ""


def has_begun(private: Database) -> bool:
    private.ensure("retirement", _MIGRATIONS)
    return private.one("SELECT 1 FROM retirement") is not None


def begin(private: Database) -> None:
    if not has_begun(private):
        private.execute("INSERT INTO retirement (told) VALUES (?)", (_BEGUN,))


def cancel(private: Database) -> None:
    if has_begun(private):
        private.execute("DELETE FROM retirement")


def record_told(private: Database, child: str, receipt: str) -> None:
    """Records that a child no longer evicts on this node's word, with the id of its last receipt."""
    if has_begun(private):
        private.execute("REPLACE INTO retirement VALUES (?, ?)", (child, receipt))


def told(private: Database) -> dict[str, str]:
    rows = private.rows("SELECT told, receipt FROM retirement") if has_begun(private) else []
    return {child: receipt for child, receipt in rows if child != _BEGUN}
