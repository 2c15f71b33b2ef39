"""Keeps the index true when a sibling process, or a mirror's job, writes to the same CouchDB databases.

New documents reach the index by the changes feed, whoever wrote them. What does not is a sibling's erasure,
and bytes that are there although the index has found, or been told, that they are not.
"""

from collections.abc import Iterable, Sequence

from edgenode.archive.archive import Archive
from edgenode.index import holdings
from edgenode.index.holdings import Claim
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.couch import ids
from edgenode.storage.couch.spool import Spool

_STUDIES_AT_ONCE = 200
_UNHELD = f"""SELECT o.id, o.study, o.digest, s.key, h.claim FROM objects o
              JOIN studies s ON s.id = o.study JOIN holders h ON h.object = o.id AND h.node = :node
              WHERE NOT o.held AND o.state < 2 AND h.claim != {Claim.LOST}"""


def reconcile(archive: Archive, spool: Spool) -> None:
    """Takes up all that has happened since the last call. Its cursors live and die with the index."""
    client, db = spool.client, archive.index.db
    if not _cursor(archive, "objects"):
        # Whatever came before is covered by the first look at each study.
        _advance(archive, "objects", ids.newest(client, client.address.objects))
    while True:
        documents = ids.changed(client, client.address.catalog, _cursor(archive, "catalog"))
        _forget_erased(archive, documents.deleted)
        _advance(archive, "catalog", documents.last_seq)

        objects = ids.changed(client, client.address.objects, _cursor(archive, "objects"))
        digests = {ids.digest_in(id_) for id_ in objects.stored}
        _find_bytes(archive, "digest", digests)
        _have_examined(archive, digests)
        _advance(archive, "objects", objects.last_seq)

        sql = "SELECT id, changed FROM studies WHERE changed > ? ORDER BY changed LIMIT ?"
        studies = db.rows(sql, (archive.index.cursor("reconciled"), _STUDIES_AT_ONCE))
        if studies:
            _find_bytes(archive, "study", [row["id"] for row in studies])
            archive.index.set_cursor("reconciled", studies[-1]["changed"])
        if not (documents.is_full or objects.is_full or len(studies) == _STUDIES_AT_ONCE):
            return


def _forget_erased(archive: Archive, erased: Sequence[str]) -> None:
    sql = "SELECT key FROM documents d JOIN studies s ON s.id = d.study WHERE d.id = ?"
    with archive.index.db.read() as db:
        studies = {row[0] for id_ in erased for row in db.execute(sql, (id_,))}
    for study in studies:
        # The index is locked so that no document joins the study between its listing and its replacement.
        with archive.removal_lock(removing=True), archive.index.db.write():
            archive.index.replace_study(study, archive.documents(study))


def _find_bytes(archive: Archive, column: str, values: Iterable[str | int]) -> None:
    sql = f"{_UNHELD} AND o.{column} = :value"
    # The write lock waits for a step that may have just missed these bytes.
    with archive.index.db.write() as db:
        rows = [row for value in values for row in db.execute(sql, {"node": archive.origin, "value": value})]
    if not rows:
        return
    with archive.removal_lock():
        present = archive.blobs.present([row["digest"] for row in rows])
        found = [row for row in rows if row["digest"] in present]
        if late := [row for row in found if row["claim"] == Claim.HELD]:
            with archive.index.db.write() as db:
                holdings.update_held_flags(
                    db, [row["id"] for row in late], archive.origin, archive.blobs.present
                )
                archive.index.refresh({row["study"] for row in late})
        # A mirror keeps what its source evicts, but gets the receipt that says "evicted".
        if kept := [(row["key"], row["digest"]) for row in found if row["claim"] == Claim.EVICTED]:
            archive.write_receipts(kept, "held")


def _have_examined(archive: Archive, digests: Iterable[str]) -> None:
    """What was given up for lost counts again once it is read, which a change to its study brings on."""
    sql = f"""SELECT DISTINCT study FROM objects JOIN holders ON object = id
              WHERE digest IN {LISTED} AND node = ? AND claim = {Claim.LOST}"""
    for (study,) in archive.index.db.rows(sql, (listed(digests), archive.origin)):
        archive.index.refresh([study])


def _cursor(archive: Archive, name: str) -> str:
    row = archive.index.db.one("SELECT value FROM meta WHERE key = ?", (f"reconciled {name}",))
    return str(row[0]) if row else ""


def _advance(archive: Archive, name: str, value: str) -> None:
    if value != _cursor(archive, name):
        archive.index.db.execute("REPLACE INTO meta VALUES (?, ?)", (f"reconciled {name}", value))
