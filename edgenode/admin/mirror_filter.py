"""Works out what a filtered mirror is due.

CouchDB's filters see one document at a time. A selector is about a study, as corrected, and a chunk does
not say which study it belongs to. So the node names the documents, and CouchDB copies them in batches.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.canonical import Json
from edgenode.model.scope import compile_scope
from edgenode.storage.couch import ids
from edgenode.storage.couch.spool import Spool

_STUDIES_AT_ONCE = 200
_MIGRATIONS = (
    """
    CREATE TABLE mirror_cursors (mirror TEXT PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE mirror_studies (mirror TEXT, study TEXT, PRIMARY KEY (mirror, study)) WITHOUT ROWID;
    """,
)
_DOCUMENTS = "SELECT s.key, d.id FROM documents d JOIN studies s ON s.id = d.study"
_OBJECTS = "SELECT s.key, o.digest FROM objects o JOIN studies s ON s.id = o.study"


class _Cursors(msgspec.Struct):
    epoch: str
    catalog: str
    objects: str
    studies: int = 0


@contextmanager
def news(
    local: LocalNode, spool: Spool, mirror: str, selector: Json
) -> Iterator[list[tuple[str, list[str]]]]:
    """Batches of ids for "catalog" and "objects". They count as sent once the block has ended well.

    A study that has matched once stays, so that the mirror hears of the correction that took it out.
    """
    archive, client, index = local.archive, spool.client, local.archive.index.db
    cursors = _cursors(local, spool, mirror)
    # The feeds are read before the index, which therefore knows every document that they name.
    documents = ids.changed(client, client.address.catalog, cursors.catalog)
    objects = ids.changed(client, client.address.objects, cursors.objects)
    archive.index.catch_up()

    def is_member(study: str) -> bool:
        sql = "SELECT 1 FROM mirror_studies WHERE mirror = ? AND study = ?"
        return local.private.one(sql, (mirror, study)) is not None

    def of_members(sql: str, values: Iterable[str]) -> set[str]:
        rows = [row for value in values for row in index.rows(sql, (value,))]
        members = set(filter(is_member, {row[0] for row in rows}))
        return {row[1] for row in rows if row[0] in members}

    matches = compile_scope(selector)
    due_documents = of_members(f"{_DOCUMENTS} WHERE d.id = ?", documents.stored)
    # An object may be in CouchDB before the document that says whose it is, or after it.
    digests = {
        item.digest for document in archive.catalog.get(sorted(due_documents)) for item in document.objects
    }
    ours = of_members(f"{_OBJECTS} WHERE o.digest = ?", map(ids.digest_in, objects.stored))
    due_objects = {id_ for id_ in objects.stored if ids.digest_in(id_) in ours}

    joining: list[str] = []
    for study in archive.changed_studies(cursors.studies, _STUDIES_AT_ONCE):
        if len(due_documents) > ids.IDS_AT_ONCE and joining:
            break
        cursors.studies = study.changed
        if study.described and matches(study.facts) and not is_member(study.key):
            joining.append(study.key)
            due_documents.update(row[1] for row in index.rows(f"{_DOCUMENTS} WHERE key = ?", (study.key,)))
            digests.update(row[1] for row in index.rows(f"{_OBJECTS} WHERE key = ?", (study.key,)))
    due_objects.update(ids.of_digests(client, digests))

    yield [*_batches("objects", due_objects), *_batches("catalog", due_documents)]

    cursors.catalog, cursors.objects = documents.last_seq, objects.last_seq
    if joining or cursors != _cursors(local, spool, mirror):
        with local.private.write() as db:
            db.executemany("INSERT INTO mirror_studies VALUES (?, ?)", [(mirror, key) for key in joining])
            _save(local, mirror, cursors)


def forget(local: LocalNode, mirror: str) -> None:
    local.private.ensure("mirror filters", _MIGRATIONS)
    with local.private.write() as db:
        db.execute("DELETE FROM mirror_cursors WHERE mirror = ?", (mirror,))
        db.execute("DELETE FROM mirror_studies WHERE mirror = ?", (mirror,))


def _cursors(local: LocalNode, spool: Spool, mirror: str) -> _Cursors:
    local.private.ensure("mirror filters", _MIGRATIONS)
    epoch, client = local.archive.index.epoch, spool.client
    if row := local.private.one("SELECT body FROM mirror_cursors WHERE mirror = ?", (mirror,)):
        cursors = msgspec.json.decode(row[0], type=_Cursors)
        return cursors if cursors.epoch == epoch else _Cursors(epoch, cursors.catalog, cursors.objects)
    # What is there already goes as each study joins.
    catalog, objects = client.address.catalog, client.address.objects
    cursors = _Cursors(epoch, ids.newest(client, catalog), ids.newest(client, objects))
    _save(local, mirror, cursors)
    return cursors


def _save(local: LocalNode, mirror: str, cursors: _Cursors) -> None:
    local.private.execute("REPLACE INTO mirror_cursors VALUES (?, ?)", (mirror, msgspec.json.encode(cursors)))


def _batches(part: str, due: set[str]) -> Iterator[tuple[str, list[str]]]:
    ordered = sorted(due)
    for start in range(0, len(ordered), ids.IDS_AT_ONCE):
        yield part, ordered[start : start + ids.IDS_AT_ONCE]
