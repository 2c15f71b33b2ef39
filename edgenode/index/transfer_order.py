"""Tables that decide what is sent first: each instance's preview tile and reading copy, and urgency asked for
in headers.
"""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any, NamedTuple

import msgspec

from edgenode.index.holdings import LIVE, Claim, ObjectClass
from edgenode.index.projection import Entry, Projection
from edgenode.model.attributes import text_of
from edgenode.model.documents import DOCUMENT_VERSION, Digest
from edgenode.model.kinds import fields_of
from edgenode.model.retraction import PREFIX_CHARS
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Connection, Database

TILES_PER_SHEET = 36

_PRIORITIES = (
    "00401003",  # Requested Procedure Priority
    "00401009",  # Reporting Priority
    "00741200",  # Scheduled Procedure Step Priority
    "0032000C",  # Study Priority ID
)
_REQUESTS = (
    "00400275",  # Request Attributes Sequence
    "0040A370",  # Referenced Request Sequence
)
_URGENT = frozenset({"STAT", "HIGH"})

_Side = Annotated[int, msgspec.Meta(ge=1, le=512)]


class _Copy(msgspec.Struct):
    of: Digest
    ratio: Annotated[float, msgspec.Meta(ge=1, le=1e6)]


class Preview(msgspec.Struct):
    """`tiles` names the instance of each tile of the document's one object."""

    grid: tuple[Annotated[int, msgspec.Meta(ge=1, le=64)], _Side, _Side]
    tiles: Annotated[list[Annotated[str, msgspec.Meta(max_length=PREFIX_CHARS)]], msgspec.Meta(max_length=64)]
    copy: _Copy | None = None
    """The object is no sheet, but a reading copy of one instance."""


_SCHEMA = """
CREATE TABLE tiles (
    study INTEGER, prefix TEXT, sheet TEXT, number INTEGER, columns INTEGER, width INTEGER, height INTEGER,
    PRIMARY KEY (study, prefix, sheet)) WITHOUT ROWID;
CREATE TABLE reading_copies (
    study INTEGER, digest TEXT, original TEXT NOT NULL, ratio REAL NOT NULL,
    is_dropped INTEGER NOT NULL DEFAULT 0,      -- evicted here, or erased
    PRIMARY KEY (study, digest)) WITHOUT ROWID;
CREATE INDEX reading_copies_kept ON reading_copies (study) WHERE NOT is_dropped;
CREATE TABLE asked_urgent (study INTEGER PRIMARY KEY);  -- by an instance's header, and not marked yet
"""


def _add(db: Connection, entries: Sequence[Entry]) -> None:
    for entry in entries:
        document = entry.document
        if entry.instance is not None and _asks_urgent(document.body["header"]):
            db.execute(
                """INSERT OR IGNORE INTO asked_urgent SELECT ?1 WHERE NOT EXISTS (
                   SELECT 1 FROM documents WHERE study = ?1 AND kind = 'mark')""",
                (entry.study,),
            )
        elif document.kind == "mark":
            db.execute("DELETE FROM asked_urgent WHERE study = ?", (entry.study,))
        elif document.kind == "preview" and document.body["v"] <= DOCUMENT_VERSION:
            preview, (sheet,) = fields_of(document, Preview), document.objects
            if preview.copy:
                row = entry.study, sheet.digest, preview.copy.of, preview.copy.ratio
                db.execute("INSERT OR IGNORE INTO reading_copies VALUES (?, ?, ?, ?, 0)", row)
                continue
            db.executemany(
                "INSERT OR IGNORE INTO tiles VALUES (?, ?, ?, ?, ?, ?, ?)",
                [(entry.study, tile, sheet.digest, n, *preview.grid) for n, tile in enumerate(preview.tiles)],
            )


def _asks_urgent(header: Any) -> bool:
    items = [item for tag in _REQUESTS for item in header.get(tag, {}).get("Value", ())]
    return any(
        text_of(each, tag).strip().upper() in _URGENT for each in (header, *items) for tag in _PRIORITIES
    )


def _forget(db: Connection, study: int) -> None:
    for table in ("tiles", "reading_copies", "asked_urgent"):
        db.execute(f"DELETE FROM {table} WHERE study = ?", (study,))


def _changed(db: Connection, studies: Sequence[int]) -> None:
    db.execute(
        f"""UPDATE reading_copies AS c SET is_dropped = NOT EXISTS (
                SELECT 1 FROM objects WHERE digest = c.digest AND study = c.study AND NOT evicted)
            WHERE study IN {LISTED}""",
        (listed(studies),),
    )


PROJECTION = Projection(_SCHEMA, _add, _forget, _changed)

# Only the node that an image came from can speak for what it looks like.
_COPIES = f"""reading_copies c CROSS JOIN studies s ON s.id = c.study
    CROSS JOIN objects o ON o.study = c.study AND o.digest = c.digest AND o.{LIVE}
    CROSS JOIN objects image ON image.study = c.study AND image.digest = c.original
        AND image.author = o.author"""


class ReadingCopy(NamedTuple):
    digest: str
    size: int
    original: str
    ratio: float
    held: bool
    evicted: bool
    is_replaced: bool
    """The original is here."""


class Tile(NamedTuple):
    """Where an instance's preview is: a sheet's digest, the tile's number, and the sheet's grid."""

    sheet: str
    number: int
    columns: int
    width: int
    height: int


class TransferOrderQueries:
    def __init__(self, db: Database, node: str) -> None:
        self._db = db
        self._node = node

    def tiles(self, study: str, digest: str, max_sheet_bytes: int) -> list[Tile]:
        """The tiles that show an instance, on sheets that this node holds."""
        rows = self._db.rows(
            f"""SELECT t.sheet, number, columns, width, height FROM studies s
                JOIN objects image ON image.study = s.id AND image.digest = :digest AND image.{LIVE}
                JOIN tiles t ON t.study = s.id AND t.prefix = substr(:digest, 1, {PREFIX_CHARS})
                JOIN objects sheet ON sheet.study = s.id AND sheet.digest = t.sheet
                WHERE s.key = :study AND sheet.held AND sheet.size <= :most""",
            {"study": study, "digest": digest, "most": max_sheet_bytes},
        )
        return [Tile(*row) for row in rows]

    def sheets_showing(self, study: str, digests: Iterable[str]) -> set[str]:
        """The preview objects that show these instances, and so must be erased with them."""
        sql = "SELECT sheet FROM tiles WHERE study = (SELECT id FROM studies WHERE key = ?) AND prefix = ?"
        digests = set(digests)
        sheets = {row[0] for digest in digests for row in self._db.rows(sql, (study, digest[:PREFIX_CHARS]))}
        sql = (
            "SELECT digest, original FROM reading_copies WHERE study = (SELECT id FROM studies WHERE key = ?)"
        )
        return sheets | {copy for copy, original in self._db.rows(sql, (study,)) if original in digests}

    def reading_copies(self, study: str) -> list[ReadingCopy]:
        columns = "o.digest, o.size, c.original, ratio, o.held, o.evicted, image.held"
        sql = f"SELECT {columns} FROM {_COPIES} WHERE c.study = (SELECT id FROM studies WHERE key = ?)"
        return [ReadingCopy(*row) for row in self._db.rows(sql, (study,))]

    def studies_with_replaced_copies(self) -> list[str]:
        sql = f"SELECT DISTINCT s.key FROM {_COPIES} WHERE NOT is_dropped AND image.held"
        return [row[0] for row in self._db.rows(sql)]

    def count_standing_in(self) -> int:
        """How many instances are here only as reading copies."""
        sql = f"""SELECT count(DISTINCT image.id) FROM {_COPIES} JOIN instances i ON i.id = image.id
                  WHERE NOT is_dropped AND o.held AND NOT image.held AND image.{LIVE}"""
        return int(self._db.rows(sql)[0][0])

    def without_reading_copy(
        self, feed: str, node: str, modalities: Iterable[str], least_bytes: int
    ) -> list[tuple[str, str]]:
        """Study and digest of this node's own images that a peer has yet to get, in the order of sending."""
        rows = self._db.rows(
            f"""SELECT s.key, o.digest FROM members m INDEXED BY members_owed
                CROSS JOIN studies s ON s.id = m.study CROSS JOIN search_studies st ON st.study = s.id
                CROSS JOIN search_series se ON se.parent = st.id AND upper(se.modality) IN {LISTED}
                CROSS JOIN search_instances i ON i.series = se.id AND i.hidden = 0
                CROSS JOIN objects o ON o.id = i.id
                WHERE m.owed > 0 AND m.feed = (SELECT id FROM feeds WHERE name = ?)
                  AND o.held AND o.size >= ? AND o.author = ?
                  AND NOT EXISTS (
                    SELECT 1 FROM holders WHERE object = o.id AND node = ? AND claim != {Claim.LOST})
                  AND NOT EXISTS (
                    SELECT 1 FROM reading_copies c WHERE c.study = s.id AND c.original = o.digest)
                ORDER BY s.urgent DESC, s.id, o.id""",
            (listed(modalities), feed, least_bytes, self._node, node),
        )
        return [(row[0], row[1]) for row in rows]

    def without_preview(self, study: str, least_bytes: int) -> list[tuple[str, str, str]]:
        """Digest, syntax and series of each image that was first stored here and has no preview."""
        rows = self._db.rows(
            f"""SELECT o.digest, i.syntax, i.series_uid FROM studies s
                JOIN instances i ON i.study = s.id JOIN objects o ON o.id = i.id
                JOIN documents d ON d.row = i.document
                WHERE s.key = ?1 AND o.held AND {LIVE} AND o.class = ?2 AND o.size >= ?3
                  AND substr(d.id, 1, length(?4)) = ?4 AND NOT EXISTS (
                    SELECT 1 FROM tiles WHERE study = s.id AND prefix = substr(o.digest, 1, {PREFIX_CHARS}))
                ORDER BY o.id""",
            (study, ObjectClass.BULK, least_bytes, f"instance:{self._node}:"),
        )
        return [(row[0], row[1], row[2]) for row in rows]

    def unmarked_urgent(self) -> list[str]:
        """The keys of this site's studies whose headers ask for urgency, and that have no mark yet."""
        sql = "SELECT key FROM asked_urgent a CROSS JOIN studies s ON s.id = a.study WHERE site = ?"
        return [row[0] for row in self._db.rows(sql, (self._node,))]
