"""Which node holds which object, and so what this one lacks and who has it."""

from collections.abc import Callable, Collection, Sequence
from enum import IntEnum
from typing import NamedTuple

from edgenode.model.attributes import SERIES_UID, SOP_CLASS_UID, SOP_UID, text_of
from edgenode.model.documents import Document
from edgenode.model.errors import Unavailable
from edgenode.model.kinds import Receipt, fields_of
from edgenode.storage.sqlite import Connection

Present = Callable[[Sequence[str]], Collection[str]]
"""Tells which of some digests have their bytes in this node's store."""

# An object's rank is its class, plus 0 in an urgent study, 3 if somebody waits for it, and 6 otherwise.
# Reports are small and awaited by nature.
URGENT_RANKS = 3
LAST_RANK = 8

_MAX_REPORT_BYTES = 1 << 20
# Structured reports, presentation states and encapsulated documents.
_REPORT_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.{family}." for family in (88, 11, 104))


class Claim(IntEnum):
    """At one clock the lowest wins, so that a doubt never counts as a copy."""

    LOST = 0
    EVICTED = 1
    HELD = 2


class ObjectClass(IntEnum):
    """In the order in which they travel."""

    REPORT = 0
    PREVIEW = 1
    BULK = 2


class Want(NamedTuple):
    study: str
    digest: str
    size: int
    rank: int
    """Lower travels first: urgent studies, then what somebody waits for, then the rest; each by class."""

    @property
    def is_report(self) -> bool:
        return self.rank % len(ObjectClass) == ObjectClass.REPORT


def note_objects(db: Connection, study: int, document: Document) -> list[int]:
    """Records the objects that a document carries. Its writer had them when it wrote."""
    ids = []
    for digest, size in document.objects:
        object_id = _object(db, study, digest)
        db.execute(
            "UPDATE objects SET class = ?, size = ?, author = ? WHERE id = ? AND size IS NULL",
            (_class(document, size), size, document.origin, object_id),
        )
        db.execute("UPDATE objects SET clock = ?1 WHERE id = ?2 AND clock < ?1", (document.clock, object_id))
        _claim(db, object_id, document.origin, document.clock, Claim.HELD)
        ids.append(object_id)
    return ids


def note_instance(db: Connection, study: int, object_id: int, row: int, document: Document) -> bool:
    """False if the study has these bytes already."""
    header = document.body["header"]
    sop_uid = text_of(header, SOP_UID)
    uids = text_of(header, SERIES_UID), sop_uid, text_of(header, SOP_CLASS_UID)
    values = (object_id, study, row, *uids, document.body["syntax"])
    if not db.execute("INSERT OR IGNORE INTO instances VALUES (?, ?, ?, ?, ?, ?, ?)", values).rowcount:
        return False
    db.execute(
        """INSERT OR IGNORE INTO clashes SELECT sop_uid FROM instances JOIN objects USING (id)
           WHERE sop_uid = ? AND digest != ?""",
        (sop_uid, document.objects[0].digest),
    )
    return True


def note_receipt(db: Connection, study: int, document: Document) -> list[int]:
    receipt = fields_of(document, Receipt)
    ids = []
    for claim, digests in zip(Claim, (receipt.lost, receipt.evicted, receipt.held), strict=True):
        for digest in digests:
            ids.append(_object(db, study, digest))
            _claim(db, ids[-1], document.origin, document.clock, claim)
    return ids


def settle(db: Connection, objects: Collection[int], node: str, present: Present) -> None:
    """Works out what is held here. Our own word is not enough: it may come back to an emptied disk."""
    sql = "SELECT id, digest, claim, held FROM objects JOIN holders ON object = id WHERE id = ? AND node = ?"
    own = [row for object_id in objects for row in db.execute(sql, (object_id, node))]
    own = [row for row in own if not (row["held"] and row["claim"] == Claim.HELD)]
    claimed = [row["digest"] for row in own if row["claim"] == Claim.HELD]
    try:
        stored = present(claimed) if claimed else ()
    except Unavailable:  # what was just stored must stay findable while the store is down
        stored = claimed
    db.executemany(
        "UPDATE objects SET held = ?1, evicted = ?2, demanded = demanded AND NOT ?1 WHERE id = ?3",
        [
            (row["claim"] == Claim.HELD and row["digest"] in stored, row["claim"] == Claim.EVICTED, row["id"])
            for row in own
        ],
    )
    reconsider(db, objects)


def reconsider(db: Connection, objects: Collection[int]) -> None:
    db.executemany(
        f"""UPDATE holders SET wanted = (claim = {Claim.HELD}) * (
                SELECT CASE WHEN held OR size IS NULL OR state = 2 THEN 0 WHEN demanded THEN 2
                            WHEN evicted THEN 0 WHEN class = {ObjectClass.BULK} THEN 1 ELSE 2 END
                FROM objects WHERE id = object)
            WHERE object = ?""",
        [(object_id,) for object_id in objects],
    )


WANTED = """FROM holders h INDEXED BY holders_wanted
            CROSS JOIN objects o ON o.id = h.object
            CROSS JOIN members m ON m.study = o.study AND m.feed = (SELECT id FROM feeds WHERE name = :feed)
            CROSS JOIN studies s ON s.id = o.study
            WHERE h.node = :node AND h.wanted > 0 AND h.wanted > :lazy AND o.state < 2"""


_WANT = "s.key, o.digest, o.size, iif(s.urgent, 0, iif(o.demanded OR NOT o.class, 3, 6)) + o.class AS rank"


def want_of(db: Connection, feed: str, study: str, digest: str) -> Want | None:
    """The object, if this node lacks it and shares its study with the peer."""
    row = db.execute(
        f"""SELECT {_WANT} FROM objects o JOIN studies s ON s.id = o.study JOIN members m ON m.study = s.id
            WHERE digest = ? AND key = ? AND m.feed = (SELECT id FROM feeds WHERE name = ?)
              AND NOT o.held AND size IS NOT NULL AND state < 2""",
        (digest, study, feed),
    ).fetchone()
    return Want(*row) if row else None


def wanted(db: Connection, feed: str, node: str, lazy: bool, limit: int) -> list[Want]:
    """What to get from a peer: objects of the studies that we share with it, which it says that it holds."""
    rows = db.execute(
        f"SELECT {_WANT} {WANTED} ORDER BY rank, s.id, o.id LIMIT :limit",
        {"feed": feed, "node": node, "lazy": lazy, "limit": limit},
    )
    return [Want(*row) for row in rows]


def _object(db: Connection, study: int, digest: str) -> int:
    if row := db.execute("SELECT id FROM objects WHERE digest = ? AND study = ?", (digest, study)).fetchone():
        return int(row[0])
    sql = "INSERT INTO objects (study, digest) VALUES (?, ?) RETURNING id"
    return int(db.execute(sql, (study, digest)).fetchall()[0][0])


def _claim(db: Connection, object_id: int, node: str, clock: int, claim: Claim) -> None:
    db.execute(
        """INSERT INTO holders (object, node, clock, claim) VALUES (?, ?, ?, ?)
           ON CONFLICT DO UPDATE SET clock = excluded.clock, claim = excluded.claim
           WHERE (excluded.clock, -excluded.claim) > (clock, -claim)""",
        (object_id, node, clock, claim),
    )


def _class(document: Document, size: int) -> ObjectClass:
    if document.kind == "preview":
        return ObjectClass.PREVIEW
    sop_class = text_of(document.body.get("header"), SOP_CLASS_UID)
    is_report = document.kind != "instance" or sop_class.startswith(_REPORT_CLASSES)
    return ObjectClass.REPORT if is_report and size <= _MAX_REPORT_BYTES else ObjectClass.BULK
