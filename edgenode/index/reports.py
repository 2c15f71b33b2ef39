"""Which instances are signed reports, so that a worklist is one query."""

from collections.abc import Sequence

from edgenode.index.holdings import LIVE
from edgenode.index.projection import Entry, Projection
from edgenode.index.studies import Study
from edgenode.model.attributes import SOP_CLASS_UID, text_of
from edgenode.model.documents import Document
from edgenode.storage.sqlite import Connection, Database

# Basic Text, Enhanced and Comprehensive SR. Dose reports and key images have classes of their own.
_REPORT_CLASSES = {f"1.2.840.10008.5.1.4.1.1.88.{number}" for number in (11, 22, 33)}
_VERIFICATION_FLAG = "0040A493"

_SCHEMA = """
CREATE TABLE reports (
    id INTEGER PRIMARY KEY,                     -- that of its instance
    study INTEGER NOT NULL,
    at TEXT NOT NULL);                          -- when it was first stored, by that node's clock
CREATE INDEX reports_by_study ON reports (study);
"""


def is_signed_report(document: Document) -> bool:
    header = document.body.get("header")
    return (
        text_of(header, SOP_CLASS_UID) in _REPORT_CLASSES
        and text_of(header, _VERIFICATION_FLAG) == "VERIFIED"
        and "screening" not in document.body
    )


def _add(db: Connection, entries: Sequence[Entry]) -> None:
    for entry in entries:
        if entry.instance is not None and is_signed_report(entry.document):
            values = (entry.instance, entry.study, entry.document.body.get("at", ""))
            db.execute("REPLACE INTO reports VALUES (?, ?, ?)", values)


def _forget(db: Connection, study: int) -> None:
    db.execute("DELETE FROM reports WHERE study = ?", (study,))


PROJECTION = Projection(_SCHEMA, _add, _forget)


class ReportQueries:
    def __init__(self, db: Database) -> None:
        self._db = db

    def times(self, study: Study) -> dict[str, str]:
        """When each signed report of a study was first stored, by digest, newest first."""
        sql = f"""SELECT digest, r.at FROM reports r JOIN objects o ON o.id = r.id
                  WHERE r.study = ? AND {LIVE} ORDER BY r.at DESC, r.id DESC"""
        return dict(map(tuple, self._db.rows(sql, (study.id,))))
