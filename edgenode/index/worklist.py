"""Tables of the `order` and `mpps` documents, so that a worklist query reads only what is still open."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec

from edgenode.index.projection import Entry, Projection
from edgenode.model import canonical
from edgenode.model.documents import DOCUMENT_VERSION, site_of
from edgenode.model.kinds import fields_of
from edgenode.storage.batches import listed
from edgenode.storage.sqlite import Arguments, Connection, Database

StepStatus = Literal["IN PROGRESS", "COMPLETED", "DISCONTINUED"]


class OrderFields(msgspec.Struct):
    """An order with its `attributes` by DICOM keyword, or the cancellation of its study's order."""

    attributes: dict[str, str] = {}
    number: int = 0
    """How often the order has been changed. The highest counts."""
    cancelled: bool = False
    author: str = ""
    at: str = ""


class Step(msgspec.Struct, frozen=True):
    """A performed procedure step (MPPS) after its `number`th message. Times are the modality's."""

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
    number INTEGER NOT NULL DEFAULT 0, cancelled INTEGER NOT NULL DEFAULT 0);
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
        """UPDATE orders SET document = ?1, clock = ?2, attributes = ?3, author = ?4, at = ?5, number = ?7
           WHERE study = ?6 AND (document IS NULL OR (number, ?1) < (?7, document))""",
        (
            document.id,
            document.clock,
            canonical.encode(order.attributes),
            order.author,
            order.at,
            entry.study,
            order.number,
        ),
    )


def _forget(db: Connection, study: int) -> None:
    db.execute("DELETE FROM orders WHERE study = ?", (study,))
    db.execute("DELETE FROM steps WHERE study = ?", (study,))


PROJECTION = Projection(_SCHEMA, _add, _forget)


ORDERS = """
    SELECT key, state, attributes, corrections, author, at FROM (
        SELECT s.key, s.uid, o.attributes, s.corrections, o.author, o.at, s.site, s.id, s.known, CASE
            WHEN o.cancelled THEN 'cancelled'
            WHEN EXISTS (SELECT 1 FROM cases WHERE linked_order = s.key) THEN 'completed'
            WHEN EXISTS (SELECT 1 FROM steps WHERE study = s.id AND status = 'IN PROGRESS') THEN 'in-progress'
            WHEN EXISTS (SELECT 1 FROM steps WHERE study = s.id AND status = 'COMPLETED') THEN 'completed'
            WHEN EXISTS (SELECT 1 FROM steps WHERE study = s.id) THEN 'discontinued'
            WHEN s.known THEN 'completed' ELSE 'scheduled' END AS state
        FROM orders o JOIN studies s ON s.id = o.study WHERE o.clock >= s.hidden_below)"""


class OrderRow(NamedTuple):
    study: str
    state: str
    attributes: dict[str, str]
    """With the study's corrections applied."""
    author: str
    at: str


class StepRow(NamedTuple):
    step: Step
    study: str
    has_instances: bool


class OrderQueries:
    def __init__(self, db: Database) -> None:
        self._db = db

    def named(self, name: str) -> list[OrderRow]:
        """The orders that have this study key, Study Instance UID or accession number."""
        accession = "json_extract(CAST(attributes AS TEXT), '$.AccessionNumber')"
        return self._orders(f"?1 IN (key, uid, {accession})", [name])

    def get(self, key: str) -> OrderRow | None:
        return next(iter(self._orders("key = ?", [key])), None)

    def newest(self, site: str, states: Sequence[str] | None, limit: int) -> list[OrderRow]:
        """The newest orders of a site, or with "" of all sites."""
        where = "?1 IN ('', site) AND (?2 IS NULL OR state IN (SELECT value FROM json_each(?2)))"
        return self._orders(f"{where} ORDER BY id DESC LIMIT ?3", [site, states and listed(states), limit])

    def without_images(self, site: str) -> list[OrderRow]:
        """A site's orders that are not cancelled, and have no instances of their own or linked to them."""
        linked = "SELECT linked_order FROM cases WHERE linked_order NOT NULL"
        where = f"site = ? AND NOT known AND state != 'cancelled' AND key NOT IN ({linked}) ORDER BY id DESC"
        return self._orders(where, [site])

    def steps_with_uid(self, uid: str, site: str) -> list[StepRow]:
        return self._steps("p.uid = ? AND site = ?", (uid, site))

    def all_steps(self) -> list[StepRow]:
        """Every performed procedure step, apart from those of retracted studies."""
        return self._steps(
            "s.known OR NOT (s.hidden_below OR EXISTS (SELECT 1 FROM instances WHERE study = s.id))"
        )

    def _orders(self, where: str, arguments: Arguments) -> list[OrderRow]:
        rows, decode = self._db.rows(f"{ORDERS} WHERE {where}", arguments), msgspec.json.decode
        return [
            OrderRow(key, state, decode(old) | decode(new), by, at) for key, state, old, new, by, at in rows
        ]

    def _steps(self, where: str, arguments: Arguments = ()) -> list[StepRow]:
        sql = f"""SELECT p.*, key, known FROM steps p JOIN studies s ON s.id = p.study
                  WHERE {where} ORDER BY number"""
        rows = self._db.rows(sql, arguments)
        return [StepRow(msgspec.convert(dict(row), Step), row["key"], bool(row["known"])) for row in rows]
