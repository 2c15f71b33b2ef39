"""The catalog as a SQLite file.

Headers hardly differ within a series, so each is compressed against the first of its series, its "base".
"""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import msgspec
import zstandard

from edgenode.model import canonical
from edgenode.model.attributes import SERIES_UID, text_of
from edgenode.model.documents import Document
from edgenode.model.message import message
from edgenode.storage.interface import Changes
from edgenode.storage.sqlite import Connection, Database, Row
from edgenode.storage.wakeup import WakeupSocket

_MIGRATIONS = (
    """
    CREATE TABLE identity (value TEXT NOT NULL);
    INSERT INTO identity VALUES (lower(hex(randomblob(16))));
    CREATE TABLE bases (id INTEGER PRIMARY KEY, series BLOB NOT NULL UNIQUE, body BLOB NOT NULL);
    CREATE TABLE documents (
        seq INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, rev TEXT NOT NULL,
        base INTEGER, body BLOB NOT NULL);
    CREATE INDEX documents_by_base ON documents (base) WHERE base IS NOT NULL;
    """,
)
_SELECT = """SELECT seq, d.id, rev, d.body, b.body AS base
             FROM documents d LEFT JOIN bases b ON b.id = d.base"""
_BYTES_AT_ONCE = 16 << 20
_NOTED_BYTES = 4 << 20


class EmbeddedCatalog:
    def __init__(self, path: Path) -> None:
        self._db = Database(path)
        self._db.ensure("catalog", _MIGRATIONS)
        self._wakeup = WakeupSocket(path.parent, path.stem)
        self._identity = str(self._db.rows("SELECT value FROM identity")[0][0])
        self._compressor = lru_cache(maxsize=8)(_compressor)  # used only under the write lock
        self._just_stored: dict[tuple[str, str], tuple[Document, int]] = {}
        """Until the index has had them, which is spared their decoding."""
        self._noted_bytes = 0

    def identity(self) -> str:
        return self._identity

    def put(self, documents: Sequence[Document]) -> dict[str, str]:
        refused = {}
        with self._db.write() as db:
            for document in documents:
                known = db.execute("SELECT rev FROM documents WHERE id = ?", (document.id,)).fetchone()
                if not known:
                    self._record(document, self._insert(db, document))
                elif known["rev"] != document.rev:
                    refused[document.id] = "This id is taken by another document, and documents never change."
        self._wakeup.notify()
        return refused

    def get(self, ids: Sequence[str]) -> list[Document]:
        with self._db.read() as db:
            rows = [db.execute(f"{_SELECT} WHERE d.id = ?", (id_,)).fetchone() for id_ in ids]
        return [self._read(row)[0] for row in rows if row]

    def changes(self, since: str, limit: int) -> Changes:
        documents, size = [], 0
        with self._db.read() as db:
            newest = self._newest(db)
            # A sequence from the future means that this file was put back to an old copy.
            last = int(since) if since.isdigit() and int(since) <= newest else 0
            for row in db.execute(f"{_SELECT} WHERE seq > ? ORDER BY seq LIMIT ?", (last, limit)).fetchall():
                noted = self._just_stored.pop((row["id"], row["rev"]), None)
                document, length = noted or self._read(row)
                documents.append(document)
                last, size = row["seq"], size + length
                if size > _BYTES_AT_ONCE:
                    break
            if not db.execute("SELECT 1 FROM documents WHERE seq > ?", (last,)).fetchone():
                last = newest
        return Changes(documents, str(last), newest - last)

    def wait(self, since: str, timeout: float) -> bool:
        def is_behind() -> bool:
            with self._db.read() as db:
                return str(self._newest(db)) != (since or "0")

        # A notification may be for changes that were read already, and the first wait returns at once.
        self._wakeup.wait(0)
        return is_behind() or self._wakeup.wait(timeout)

    def erase(self, ids: Sequence[str]) -> None:
        with self._db.write() as db:
            sql = "DELETE FROM documents WHERE id = ? RETURNING base"
            bases = {row[0] for id_ in ids for row in db.execute(sql, (id_,))}
            for base in bases - {None}:
                # The base may be the very header that is being erased, so those that stay get a new one.
                staying = db.execute(f"{_SELECT} WHERE d.base = ?", (base,)).fetchall()
                db.execute("DELETE FROM bases WHERE id = ?", (base,))
                for row in staying:
                    document, _ = self._read(row)
                    stored = self._stored(db, document, canonical.encode(document.body))
                    db.execute("UPDATE documents SET base = ?, body = ? WHERE seq = ?", (*stored, row["seq"]))
        self._db.compact()

    def close(self) -> None:
        self._wakeup.close()
        self._db.close()

    def _insert(self, db: Connection, document: Document) -> int:
        """Inserts a document, and returns the length of its JSON."""
        body = canonical.encode(document.body)
        db.execute(
            "INSERT INTO documents (id, rev, base, body) VALUES (?, ?, ?, ?)",
            (document.id, document.rev, *self._stored(db, document, body)),
        )
        return len(body)

    def _record(self, document: Document, length: int) -> None:
        self._noted_bytes = self._noted_bytes * bool(self._just_stored) + length
        self._just_stored[document.id, document.rev] = document, length
        if self._noted_bytes > _NOTED_BYTES:
            self._just_stored.clear()

    def _stored(self, db: Connection, document: Document, body: bytes) -> tuple[int | None, bytes]:
        if document.kind != "instance":
            return None, self._compressor(None).compress(body)
        uid = text_of(document.body.get("header"), SERIES_UID)
        series = hashlib.sha256(f"{document.study}\n{uid}".encode()).digest()[:16]
        base = db.execute("SELECT id, body FROM bases WHERE series = ?", (series,)).fetchone()
        if not base:
            alone = self._compressor(None).compress(body)
            sql = "INSERT INTO bases (series, body) VALUES (?, ?) RETURNING id, body"
            (base,) = db.execute(sql, (series, alone)).fetchall()
        return base["id"], self._compressor(base["body"]).compress(body)

    def _read(self, row: Row) -> tuple[Document, int]:
        """Decodes a row, and returns the document with the length of its JSON."""
        try:
            body = zstandard.ZstdDecompressor(dict_data=_dictionary(row["base"])).decompress(row["body"])
        except zstandard.ZstdError:
            raise self._db.damaged(message("Document {id} in the catalog", id=row["id"])) from None
        return Document(row["id"], row["rev"], msgspec.json.decode(body)), len(body)

    @staticmethod
    def _newest(db: Connection) -> int:
        row = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'documents'").fetchone()
        return int(row[0]) if row else 0


@lru_cache(maxsize=16)
def _dictionary(base: bytes | None) -> zstandard.ZstdCompressionDict | None:
    if base is None:
        return None
    return zstandard.ZstdCompressionDict(zstandard.decompress(base), zstandard.DICT_TYPE_RAWCONTENT)


def _compressor(base: bytes | None) -> zstandard.ZstdCompressor:
    return zstandard.ZstdCompressor(dict_data=_dictionary(base), write_checksum=True)
