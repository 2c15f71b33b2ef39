"""Lists what must be copied to a filtered mirror.

CouchDB's filters see one document at a time. A selector is about a study, as corrected, and a chunk does not
say which study it belongs to. So the node names the documents, and CouchDB copies them in batches.
"""

from collections.abc import Collection, Iterator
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


class _Cursors(msgspec.Struct):
    epoch: str
    catalog: str
    objects: str
    studies: int = 0


@contextmanager
def due_batches(
    local: LocalNode, spool: Spool, mirror: str, selector: Json
) -> Iterator[list[tuple[str, list[str]]]]:
    """Yields batches of ids for "catalog" and "objects". They count as sent if the block ends without error.

    A study that has matched once stays, so that the mirror gets the correction that took it out.
    """
    archive, client, index = local.archive, spool.client, local.archive.index
    cursors = _cursors(local, spool, mirror)
    # The feeds are read before the index, which therefore knows every document that they name.
    documents = ids.changed(client, client.address.catalog, cursors.catalog)
    objects = ids.changed(client, client.address.objects, cursors.objects)
    archive.index.catch_up()

    def is_member(study: str) -> bool:
        sql = "SELECT 1 FROM mirror_studies WHERE mirror = ? AND study = ?"
        return local.private.one(sql, (mirror, study)) is not None

    def of_members(pairs: Collection[tuple[str, str]]) -> set[str]:
        """The names among these (name, study) pairs whose study the mirror has."""
        members = set(filter(is_member, {study for _, study in pairs}))
        return {name for name, study in pairs if study in members}

    matches = compile_scope(selector)
    due_documents = of_members(index.documents.studies_of(documents.stored).items())
    # An object may be in CouchDB before the document that says whose it is, or after it.
    digests = {
        item.digest for document in archive.catalog.get(sorted(due_documents)) for item in document.objects
    }
    named = index.objects.with_digests(map(ids.digest_in, objects.stored))
    ours = of_members([(one.digest, one.study) for one in named])
    due_objects = {id_ for id_ in objects.stored if ids.digest_in(id_) in ours}

    joining: list[str] = []
    for study in archive.changed_studies(cursors.studies, _STUDIES_AT_ONCE):
        if len(due_documents) > ids.IDS_AT_ONCE and joining:
            break
        cursors.studies = study.changed
        if study.described and matches(study.facts) and not is_member(study.key):
            joining.append(study.key)
            due_documents.update(index.documents.ids(study.key))
            digests.update(one.digest for one in index.objects.of_study(study.key))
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
