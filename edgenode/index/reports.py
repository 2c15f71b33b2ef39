"""Which instances are signed reports, so that a worklist is one query."""

from collections.abc import Sequence

from edgenode.index.projection import Entry, Projection
from edgenode.model.attributes import SOP_CLASS_UID, text_of
from edgenode.storage.sqlite import Connection

# Basic Text, Enhanced and Comprehensive SR. Dose reports and key images have classes of their own.
_REPORT_CLASSES = {f"1.2.840.10008.5.1.4.1.1.88.{number}" for number in (11, 22, 33)}
_VERIFICATION_FLAG = "0040A493"

_SCHEMA = """
CREATE TABLE reports (
    id INTEGER PRIMARY KEY,                     -- that of its instance
    study INTEGER NOT NULL,
    at TEXT NOT NULL);                          -- when it was first stored, by that node's clock
CREATE INDEX reports_by_study ON reports (study);
CREATE INDEX studies_by_urgency ON studies (urgent DESC, began) WHERE known;
"""


def _add(db: Connection, entries: Sequence[Entry]) -> None:
    for entry in entries:
        header = entry.document.body.get("header")
        is_signed = entry.instance is not None and text_of(header, _VERIFICATION_FLAG) == "VERIFIED"
        if is_signed and text_of(header, SOP_CLASS_UID) in _REPORT_CLASSES:
            values = (entry.instance, entry.study, entry.document.body.get("at", ""))
            db.execute("REPLACE INTO reports VALUES (?, ?, ?)", values)


def _forget(db: Connection, study: int) -> None:
    db.execute("DELETE FROM reports WHERE study = ?", (study,))


PROJECTION = Projection(_SCHEMA, _add, _forget)
