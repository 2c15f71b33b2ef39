"""What lets a study travel in a good order: the tile that previews each instance, and asked priorities."""

from collections.abc import Sequence
from typing import Annotated, Any

import msgspec

from edgenode.index.projection import Entry, Projection
from edgenode.model.attributes import text_of
from edgenode.model.documents import DOCUMENT_VERSION
from edgenode.model.kinds import fields_of
from edgenode.storage.sqlite import Connection

TILES_PER_SHEET = 36
PREFIX_CHARS = 16
"""A preview names an instance by the start of its digest, which is enough within one study."""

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
