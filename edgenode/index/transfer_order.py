"""Tables that decide what is sent first: the preview tile of each instance, and urgency asked for
in headers.
"""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any, NamedTuple

import msgspec

from edgenode.index.holdings import LIVE, ObjectClass
from edgenode.index.projection import Entry, Projection
from edgenode.model.attributes import text_of
from edgenode.model.documents import DOCUMENT_VERSION
from edgenode.model.kinds import fields_of
from edgenode.model.retraction import PREFIX_CHARS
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


class Preview(msgspec.Struct):
    """`tiles` names the instance of each tile of the document's one object."""

    grid: tuple[Annotated[int, msgspec.Meta(ge=1, le=64)], _Side, _Side]
    tiles: Annotated[list[Annotated[str, msgspec.Meta(max_length=PREFIX_CHARS)]], msgspec.Meta(max_length=64)]


_SCHEMA = """
CREATE TABLE tiles (
    study INTEGER, prefix TEXT, sheet TEXT, number INTEGER, columns INTEGER, width INTEGER, height INTEGER,
    PRIMARY KEY (study, prefix, sheet)) WITHOUT ROWID;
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
    for table in ("tiles", "asked_urgent"):
        db.execute(f"DELETE FROM {table} WHERE study = ?", (study,))


PROJECTION = Projection(_SCHEMA, _add, _forget)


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
        return {row[0] for digest in digests for row in self._db.rows(sql, (study, digest[:PREFIX_CHARS]))}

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
