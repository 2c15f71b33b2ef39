"""Tables of the `order` and `mpps` documents, so that a worklist query reads only what is still open."""

from collections.abc import Sequence
from typing import Literal

import msgspec

from edgenode.index.projection import Entry, Projection
from edgenode.model import canonical
from edgenode.model.documents import DOCUMENT_VERSION, site_of
from edgenode.model.kinds import fields_of
from edgenode.storage.sqlite import Connection

StepStatus = Literal["IN PROGRESS", "COMPLETED", "DISCONTINUED"]


class OrderFields(msgspec.Struct):
    """An order with its `attributes` by DICOM keyword, or the cancellation of its study's order."""

    attributes: dict[str, str] = {}
    cancelled: bool = False
    author: str = ""
    at: str = ""


class Step(msgspec.Struct, frozen=True):
    """A performed procedure step as it stood after its `number`th message. Times are the modality's."""

    uid: str
    number: int
    status: StepStatus
    modality: str = ""
    station: str = ""
    started: str = ""
    ended: str = ""


_SCHEMA = """
CREATE TABLE orders (
    study INTEGER PRIMARY KEY, document TEXT, clock INTEGER, attributes BLOB, author TEXT, at TEXT,
    cancelled INTEGER NOT NULL DEFAULT 0);
CREATE TABLE steps (
    uid TEXT, number INTEGER, status TEXT, modality TEXT, station TEXT, started TEXT, ended TEXT,
    study INTEGER, PRIMARY KEY (study, uid)) WITHOUT ROWID;
CREATE INDEX steps_by_uid ON steps (uid);
"""


def _add(db: Connection, entries: Sequence[Entry]) -> None:
    for entry in entries:
        document = entry.document
        if document.kind not in ("order", "mpps") or document.body["v"] > DOCUMENT_VERSION:
            continue
        if document.kind == "order":
            _add_order(db, entry, fields_of(document, OrderFields))
        elif document.origin == site_of(document.study):  # Only a site's own modalities perform its orders.
            step = fields_of(document, Step)
            sql = "DELETE FROM steps WHERE study = ? AND uid = ? AND number < ?"
            db.execute(sql, (entry.study, step.uid, step.number))
            values = (*msgspec.structs.astuple(step), entry.study)
            db.execute("INSERT OR IGNORE INTO steps VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)


def _add_order(db: Connection, entry: Entry, order: OrderFields) -> None:
    db.execute("INSERT OR IGNORE INTO orders (study) VALUES (?)", (entry.study,))
    if order.cancelled:
        db.execute("UPDATE orders SET cancelled = 1 WHERE study = ?", (entry.study,))
        return
    document = entry.document
    db.execute(
        """UPDATE orders SET document = ?1, clock = ?2, attributes = ?3, author = ?4, at = ?5
           WHERE study = ?6 AND (document IS NULL OR document > ?1)""",
        (
            document.id,
            document.clock,
            canonical.encode(order.attributes),
            order.author,
            order.at,
            entry.study,
        ),
    )


def _forget(db: Connection, study: int) -> None:
    db.execute("DELETE FROM orders WHERE study = ?", (study,))
    db.execute("DELETE FROM steps WHERE study = ?", (study,))


PROJECTION = Projection(_SCHEMA, _add, _forget)
