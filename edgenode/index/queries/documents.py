"""Queries on the list of indexed documents. Their bodies are in the catalog."""

from collections.abc import Iterable

import msgspec

from edgenode.model.documents import Document, origin_of
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Database

_WITH_STUDY = "FROM documents d JOIN studies s ON s.id = d.study"
_RECENT_DOCUMENTS = 200_000


class DocumentQueries:
    def __init__(self, db: Database) -> None:
        self._db = db

    def ids(self, study: str, kind: str | None = None) -> list[str]:
        """The ids of a study's documents, in the order of their arrival."""
        sql = f"SELECT d.id {_WITH_STUDY} WHERE s.key = ?1 AND (?2 IS NULL OR d.kind = ?2) ORDER BY d.row"
        return [row[0] for row in self._db.rows(sql, (study, kind))]

    def studies_with(self, kind: str) -> list[str]:
        """The keys of the studies that have a document of this kind, which is neither an instance
        nor a receipt.
        """
        sql = f"""SELECT DISTINCT s.key {_WITH_STUDY}
                  WHERE kind = ? AND kind NOT IN ('instance', 'receipt') ORDER BY s.id"""
        return [row[0] for row in self._db.rows(sql, (kind,))]

    def ids_after(self, id_: str, limit: int) -> list[str]:
        sql = "SELECT id FROM documents WHERE id > ? ORDER BY id LIMIT ?"
        return [row[0] for row in self._db.rows(sql, (id_, limit))]

    def revision(self, id_: str) -> str | None:
        row = self._db.one("SELECT rev FROM documents WHERE id = ?", (id_,))
        return row[0] if row else None

    def studies_of(self, ids: Iterable[str]) -> dict[str, str]:
        """The study's key for each of these ids that is indexed."""
        sql = f"SELECT d.id, s.key {_WITH_STUDY} WHERE d.id IN {LISTED}"
        return dict(map(tuple, self._db.rows(sql, (listed(ids),))))

    def edits(self, kind: str, study: str | None = None) -> list[Document]:
        """The edits of one kind, of one study or of all. They have no revision."""
        rows = self._db.rows(
            """SELECT id, body FROM edits WHERE id LIKE ?1 || ':%'
               AND (?2 IS NULL OR study = (SELECT id FROM studies WHERE key = ?2))""",
            (kind, study),
        )
        return [Document(id_, "", msgspec.json.decode(body)) for id_, body in rows]

    def request_clocks(self, study: str) -> dict[str, int]:
        """For each node that asked for the study's images, the clock of its latest request."""
        sql = f"SELECT d.id, d.clock {_WITH_STUDY} WHERE s.key = ? AND kind = 'request' ORDER BY d.clock"
        return {origin_of(id_): clock for id_, clock in self._db.rows(sql, (study,))}

    def last_row(self) -> int:
        """A number that grows by one with each document that is indexed."""
        return int(self._db.rows("SELECT coalesce(max(row), 0) FROM documents")[0][0])

    def count(self) -> int:
        return int(self._db.rows("SELECT count(*) FROM documents")[0][0])

    def unindexed(self) -> dict[str, str]:
        """The study's key for each document that could not be wholly indexed."""
        return dict(map(tuple, self._db.rows("SELECT id, study FROM unindexed")))

    def incarnations_of(self, node: str) -> set[str]:
        """Every incarnation in which a node has claimed an object."""
        return {row[0] for row in self._db.rows("SELECT name FROM incarnations WHERE node = ?", (node,))}

    def newest_receipt(self, node: str) -> str | None:
        """The id of the receipt of a node's that came last, if it is among the recent documents."""
        sql = """SELECT id FROM documents NOT INDEXED WHERE row > (SELECT max(row) FROM documents) - ?
                 AND kind = 'receipt' AND instr(id, 'receipt:' || ? || ':') = 1 ORDER BY row DESC LIMIT 1"""
        row = self._db.one(sql, (_RECENT_DOCUMENTS, node))
        return row[0] if row else None
