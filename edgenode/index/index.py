"""Keeps the index in step with the catalog's changes feed. Any process may do so, at any time."""

import hashlib
import logging
import secrets
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from enum import IntEnum
from pathlib import Path

from edgenode.index import feeds, holdings, schema, studies
from edgenode.index.holdings import Present
from edgenode.index.projection import Entry, Projection
from edgenode.index.projections import PROJECTIONS
from edgenode.index.queries.cache import CacheQueries
from edgenode.index.queries.cases import CaseQueries
from edgenode.index.queries.documents import DocumentQueries
from edgenode.index.queries.feeds import FeedQueries
from edgenode.index.queries.instances import InstanceQueries
from edgenode.index.queries.objects import ObjectQueries, ObjectRow
from edgenode.index.queries.studies import StudyQueries
from edgenode.index.reports import ReportQueries
from edgenode.index.search.finder import Finder
from edgenode.index.search.query import Hit, Query
from edgenode.index.transfer_order import TransferOrderQueries
from edgenode.index.worklist import OrderQueries
from edgenode.model.documents import Document
from edgenode.model.errors import BadDocument, Unavailable, loggable
from edgenode.model.kinds import EDITS, is_understood
from edgenode.model.retraction import basis_of
from edgenode.storage import batches
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.interface import Catalog
from edgenode.storage.sqlite import Connection, Database, run_script

BATCH = 500

_SCHEMA = schema.DERIVED + "".join(projection.schema for projection in PROJECTIONS)
_FINGERPRINT = hashlib.sha256(_SCHEMA.encode()).hexdigest()
# What a document with malformed contents can cause, as opposed to a failing disk.
_BAD_CONTENTS = (
    BadDocument,
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    sqlite3.DataError,
    sqlite3.IntegrityError,
    sqlite3.InterfaceError,
    sqlite3.ProgrammingError,
)


class _Depth(IntEnum):
    """How much of a document is indexed. Each step down is tried when the one above has failed."""

    OPAQUE = 0
    """It is replicated with its objects, like a document of an unknown kind."""
    CORE = 1
    """It also counts in its study, but no search finds it."""
    FULL = 2


log = logging.getLogger(__name__)


class Index:
    """Tables derived from one catalog. Code outside `index/` uses its methods and queries, never SQL."""

    def __init__(self, path: Path, node: str, catalog: Catalog, present: Present) -> None:
        self._db = Database(path, durable=False)
        self.path = path
        self.studies = StudyQueries(self._db)
        self.documents = DocumentQueries(self._db)
        self.instances = InstanceQueries(self._db)
        self.objects = ObjectQueries(self._db, node)
        self.feeds = FeedQueries(self._db)
        self.cache = CacheQueries(self._db)
        self.transfer_order = TransferOrderQueries(self._db, node)
        self.reports = ReportQueries(self._db)
        self.orders = OrderQueries(self._db)
        self.cases = CaseQueries(self._db)
        self._node = node
        self._catalog = catalog
        self._present = present
        self._step_lock = threading.Lock()
        self._reset_unless(self._fits)

    @property
    def epoch(self) -> str:
        """Names this build of the index. A feed position is valid only within one epoch."""
        return self._meta("epoch")

    @property
    def catalog_identity(self) -> str:
        """Names the catalog that this index was built from, or is empty if that could not be asked."""
        return self._meta("catalog")

    @property
    def since(self) -> str:
        return self._meta("since")

    def cursor(self, name: str) -> int:
        """The saved position of a reader of `studies.changed`. A rebuild resets it to 0."""
        return int(self._meta(f"cursor {name}") or 0)

    def set_cursor(self, name: str, value: int | str) -> None:
        self._db.execute("REPLACE INTO meta VALUES (?, ?)", (f"cursor {name}", value))

    def text_cursor(self, name: str) -> str:
        """A cursor into some other feed, kept here so that it starts again when the index does."""
        return self._meta(f"cursor {name}")

    @contextmanager
    def write_lock(self) -> Iterator[None]:
        """Keeps every other thread and process from changing the index during the block."""
        with self._db.write():
            yield

    def search(self, query: Query) -> Iterator[Hit]:
        """Streams a query's hits from one snapshot."""
        with self._db.read() as db:
            yield from Finder(db, query).hits()

    def count(self, query: Query) -> int:
        with self._db.read() as db:
            return Finder(db, query).count()

    def step(self) -> int:
        """Indexes one batch, and returns about how many documents still wait."""
        # Threads take turns, or each would fetch and decode the same batch. A writer's turn could never come.
        with nullcontext() if self._db.is_writing else self._step_lock:
            return self._step()

    def _step(self) -> int:
        self._reset_unless(self._is_of_this_catalog)  # CouchDB can be put back under a running node
        since = self.since
        changes = self._catalog.changes(since, BATCH)
        if changes.last_seq == since and not changes.documents:
            return 0
        with self._db.write() as db:
            if self.since != since:  # another process got there first
                return 1
            self._add_what_fits(db, changes.documents)
            db.execute("REPLACE INTO meta VALUES ('since', ?)", (changes.last_seq,))
        return changes.pending

    def catch_up(self) -> None:
        """Indexes everything that is in the catalog now."""
        while self.step():
            pass

    def replace_study(self, key: str, kept: Sequence[Document]) -> None:
        """Forgets a study, apart from some of its documents."""
        with self._db.write() as db:
            study = studies.ensure(db, key)
            for projection in PROJECTIONS:
                projection.forget(db, study)
            uids = db.execute("SELECT sop_uid FROM instances WHERE study = ?", (study,)).fetchall()
            db.execute(
                "DELETE FROM holders WHERE object IN (SELECT id FROM objects WHERE study = ?)", (study,)
            )
            db.execute("DELETE FROM entries WHERE study = ? AND document IS NOT NULL", (study,))
            for table in ("variants", "edits", "documents", "objects", "instances"):
                db.execute(f"DELETE FROM {table} WHERE study = ?", (study,))
            db.executemany(
                """DELETE FROM clashes WHERE sop_uid = ?1 AND 2 > (
                   SELECT count(DISTINCT digest) FROM instances JOIN objects USING (id)
                   WHERE sop_uid = ?1)""",
                [tuple(row) for row in uids],
            )
            db.execute("DELETE FROM unindexed WHERE study = ?", (key,))
            db.execute("UPDATE studies SET documents = 0 WHERE id = ?", (study,))
            self._add_what_fits(db, kept)
            # Folding may be the very step that fails for a document, and has run for each of the others.
            if not db.execute("SELECT 1 FROM unindexed WHERE study = ?", (key,)).fetchone():
                self.refresh([key])

    def retry_unindexed(self) -> None:
        """Indexes each study again that has a document which failed. Hold the removal lock exclusively."""
        for key in set(self.documents.unindexed().values()):
            with self.write_lock():
                failed = [id_ for id_, study in self.documents.unindexed().items() if study == key]
                self.replace_study(
                    key, self._catalog.get(list(dict.fromkeys(self.documents.ids(key) + failed)))
                )

    def refresh(self, keys: Iterable[str]) -> None:
        """Folds and routes studies again, after a change to something that their rows depend on."""
        with self._db.write() as db:
            self._fold(db, {studies.ensure(db, key): [] for key in keys})

    def recheck_held(self, objects: Sequence[ObjectRow]) -> None:
        """Asks the store again for these objects, whose bytes may have come after their receipts."""
        with self._db.write() as db:
            holdings.update_held_flags(db, [one.id for one in objects], self._node, self._present)
            self.refresh({one.study for one in objects})

    def add_offers(self, feed: str, keys: Collection[str], *, withdrawn: bool = False) -> None:
        """Records that a parent shares these studies of other sites with this node, or did until now."""
        with self._db.write() as db:
            if withdrawn:
                db.executemany("INSERT OR IGNORE INTO former VALUES (?, ?)", [(key, feed) for key in keys])
            else:
                db.executemany(
                    "DELETE FROM former WHERE study = ? AND feed = ?", [(key, feed) for key in keys]
                )
            sql = "INSERT OR IGNORE INTO offers VALUES (?, ?)"
            if new := [key for key in keys if db.execute(sql, (key, feed)).rowcount]:
                self.refresh(new)

    def add_shares(self, feed: str, keys: Collection[str]) -> None:
        """Keeps these studies in a child's feed, though their site is no longer below that child."""
        with self._db.write() as db:
            sql = "INSERT OR IGNORE INTO shares VALUES (?, ?)"
            if new := [key for key in keys if db.execute(sql, (key, feed)).rowcount]:
                self.refresh(new)

    def remove_offer(self, feed: str, key: str) -> None:
        with self._db.write() as db:
            db.execute("DELETE FROM offers WHERE study = ? AND feed = ?", (key, feed))
            self.refresh([key])

    def compact(self) -> None:
        """Removes the traces of deleted rows from the index's files."""
        self._db.compact()

    def reset(self) -> None:
        """Empties the index, which then fills again from the start of the catalog."""
        with self._db.write() as db:
            # Virtual tables go first, and take their helper tables with them.
            listing = """SELECT type, name FROM sqlite_master WHERE type IN ('table', 'view')
                         AND name NOT LIKE 'sqlite%' ORDER BY sql NOT LIKE 'CREATE VIRTUAL%'"""
            for kind, name in db.execute(listing).fetchall():
                if name not in schema.KEPT_TABLES:
                    db.execute(f'DROP {kind} IF EXISTS "{name}"')
            run_script(db, schema.KEPT + _SCHEMA)
            meta = {
                "schema": _FINGERPRINT,
                "node": self._node,
                "epoch": secrets.token_hex(4),
                "catalog": self._catalog_identity(),
            }
            db.executemany("INSERT INTO meta VALUES (?, ?)", meta.items())
            feeds.record_change(db)

    def close(self) -> None:
        self._db.close()

    def _add_what_fits(
        self, db: Connection, documents: Sequence[Document], depth: _Depth = _Depth.FULL
    ) -> None:
        """Adds a batch. A document that fails must halt nothing, so the batch is split around it.

        The fault may be ours, so that document is listed in `unindexed`, and added as far as it can be.
        """
        db.execute("SAVEPOINT batch")
        try:
            self._add(db, documents, depth)
        except _BAD_CONTENTS as error:
            db.execute("ROLLBACK TO batch")
            if len(documents) > 1:
                half = len(documents) // 2
                self._add_what_fits(db, documents[:half])
                self._add_what_fits(db, documents[half:])
            else:
                if depth == _Depth.FULL:
                    log.error(
                        "Document %s cannot be indexed: %s", documents[0].id, loggable(error), exc_info=True
                    )
                db.execute(
                    "INSERT OR IGNORE INTO unindexed VALUES (?, ?)", (documents[0].id, documents[0].study)
                )
                if depth > _Depth.OPAQUE:
                    self._add_what_fits(db, documents, _Depth(depth - 1))
        db.execute("RELEASE batch")

    def _add(self, db: Connection, documents: Sequence[Document], depth: _Depth) -> None:
        entries, objects = _record(db, documents, opaque=depth == _Depth.OPAQUE)
        if not entries:
            return
        by_study = defaultdict(list)
        for entry in entries:
            by_study[entry.study].append(entry)
        holdings.update_held_flags(db, objects, self._node, self._present)
        db.executemany("INSERT OR IGNORE INTO origins VALUES (?)", {(d.origin,) for d in documents})
        db.executemany(
            "UPDATE studies SET documents = documents + ?, clock = max(clock, ?) WHERE id = ?",
            [(len(new), max(e.document.clock for e in new), study) for study, new in by_study.items()],
        )
        projections = PROJECTIONS if depth == _Depth.FULL else ()
        for projection in projections:
            projection.add(db, entries)
        for entry in entries if log.isEnabledFor(logging.DEBUG) else ():
            digests = " ".join(one.digest for one in entry.document.objects) or "none"
            log.debug("Document %s is indexed. Objects: %s.", entry.document.id, digests)
        self._fold(db, {study: [entry.row for entry in new] for study, new in by_study.items()}, projections)

    @staticmethod
    def _fold(
        db: Connection, new_rows: dict[int, list[int]], projections: Sequence[Projection] = PROJECTIONS
    ) -> None:
        router = feeds.Router(db)
        for study, rows in new_rows.items():
            router.route(studies.refold(db, study), rows)
        for projection in projections:
            projection.changed(db, list(new_rows))

    def _reset_unless(self, is_sound: Callable[[], bool]) -> None:
        if not is_sound():
            with self._db.write():
                if not is_sound():
                    self.reset()

    def _is_of_this_catalog(self) -> bool:
        return self._catalog_identity() in ("", self._meta("catalog"))

    def _fits(self) -> bool:
        if not self._db.one("SELECT 1 FROM sqlite_master WHERE name = 'meta'"):
            return False
        return self._meta("schema") == _FINGERPRINT and self._is_of_this_catalog()

    def _catalog_identity(self) -> str:
        try:
            return self._catalog.identity()
        except Unavailable:
            return ""

    def _meta(self, key: str) -> str:
        row = self._db.one("SELECT value FROM meta WHERE key = ?", (key,))
        return str(row[0]) if row else ""


def _record(db: Connection, documents: Sequence[Document], *, opaque: bool) -> tuple[list[Entry], list[int]]:
    """Writes the rows of the documents that are new. Returns those, and the objects that they name."""
    by_id = {document.id: document for document in documents}
    for (id_,) in batches.select(db, "id", f"documents WHERE id IN {LISTED}", (listed(by_id),)):
        del by_id[id_]
    study_ids = {key: studies.ensure(db, key) for key in dict.fromkeys(d.study for d in by_id.values())}
    last = db.execute("SELECT ifnull(max(seq), 0) FROM sqlite_sequence WHERE name = 'documents'").fetchone()[
        0
    ]
    new = [(study_ids[d.study], row, d) for row, d in enumerate(by_id.values(), last + 1)]
    batches.insert(
        db,
        "INSERT INTO documents (row, id, rev, study, kind, clock, basis_clock, basis_image) VALUES {}",
        [(row, d.id, d.rev, study, d.kind, d.clock, *basis_of(d)) for study, row, d in new],
    )
    objects = holdings.record_objects(
        db, [(study, d) for study, _, d in new], feeds.incarnations(db), receipts=not opaque
    )
    instances = []
    for study, row, document in new:
        kind = document.kind if is_understood(document) and not opaque else ""
        if kind == "instance":
            instances.append((objects[study, document.objects[0].digest], study, row, document))
        elif kind in EDITS:
            studies.record_edit(db, study, document)
    variants = studies.record_variants(db, [(study, document) for _, study, _, document in instances])
    brought = holdings.record_instances(db, instances, variants) if instances else {}
    return [Entry(d, row, study, brought.get(row)) for study, row, d in new], list(objects.values())
