"""Updates the index when a sibling process, or a mirror's job, writes to the same CouchDB databases.

New documents reach the index by the changes feed, whoever wrote them. Two things do not: a sibling's erasure,
and bytes that appear after the index found them missing.
"""

from collections.abc import Callable, Iterable, Sequence

from edgenode.archive.archive import Archive
from edgenode.index.holdings import Claim
from edgenode.index.queries.objects import ObjectRow
from edgenode.storage.couch import ids
from edgenode.storage.couch.spool import Spool

_STUDIES_AT_ONCE = 200


def reconcile(archive: Archive, spool: Spool) -> None:
    """Processes the changes in CouchDB since the last call. A rebuild of the index resets its cursors."""
    client, index = spool.client, archive.index
    if not _cursor(archive, "objects"):
        # Whatever came before is covered by the first look at each study.
        _advance(archive, "objects", ids.newest(client, client.address.objects))
    while True:
        documents = ids.changed(client, client.address.catalog, _cursor(archive, "catalog"))
        _forget_erased(archive, documents.deleted)
        _advance(archive, "catalog", documents.last_seq)

        objects = ids.changed(client, client.address.objects, _cursor(archive, "objects"))
        digests = {ids.digest_in(id_) for id_ in objects.stored}
        _find_bytes(archive, index.objects.with_digests, digests)
        _refresh_lost(archive, digests)
        _advance(archive, "objects", objects.last_seq)

        studies = archive.changed_studies(index.cursor("reconciled"), _STUDIES_AT_ONCE)
        if studies:
            _find_bytes(archive, index.objects.missing_despite_claim, {study.key for study in studies})
            archive.index.set_cursor("reconciled", studies[-1].changed)
        if not (documents.is_full or objects.is_full or len(studies) == _STUDIES_AT_ONCE):
            return


def _forget_erased(archive: Archive, erased: Sequence[str]) -> None:
    for study in set(archive.index.documents.studies_of(erased).values()):
        # The index is locked so that no document joins the study between its listing and its replacement.
        with archive.removal_lock(removing=True), archive.index.write_lock():
            archive.index.replace_study(study, archive.documents(study))


def _find_bytes(archive: Archive, select: Callable[[set[str]], list[ObjectRow]], names: set[str]) -> None:
    """Marks as held those of the selected objects whose bytes have appeared in the store."""
    # The write lock waits for a step that may have just missed these bytes.
    with archive.index.write_lock():
        unheld = [one for one in select(names) if not (one.held or one.is_erased)]
    claimed = [one for one in unheld if one.own_claim in (Claim.HELD, Claim.EVICTED)]
    if not claimed:
        return
    with archive.removal_lock():
        present = archive.blobs.present([one.digest for one in claimed])
        found = [one for one in claimed if one.digest in present]
        if late := [one for one in found if one.own_claim == Claim.HELD]:
            archive.index.recheck_held(late)
        # A mirror keeps what its source evicts, but gets the receipt that says "evicted".
        if kept := [one.key for one in found if one.own_claim == Claim.EVICTED]:
            archive.write_receipts(kept, "held")


def _refresh_lost(archive: Archive, digests: Iterable[str]) -> None:
    """Touches the studies of lost objects whose bytes have appeared, so that the repair service
    checks them.
    """
    objects = archive.index.objects.with_digests(digests)
    if studies := {one.study for one in objects if one.own_claim == Claim.LOST}:
        archive.index.refresh(studies)


def _cursor(archive: Archive, name: str) -> str:
    return archive.index.text_cursor(f"reconciled {name}")


def _advance(archive: Archive, name: str, value: str) -> None:
    if value != _cursor(archive, name):
        archive.index.set_cursor(f"reconciled {name}", value)
