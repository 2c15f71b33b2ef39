"""Checks stored objects and documents, and withdraws what is damaged so that sync fetches it again."""

import errno
import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import Claim
from edgenode.index.queries.objects import ObjectRow
from edgenode.model.documents import Document, origin_of, parse_document
from edgenode.model.errors import BadDicom, BadDocument, Corrupt, NotFound, OutOfSpace
from edgenode.storage import salvage
from edgenode.storage.backend import CATALOG_FILE
from edgenode.storage.durable import make_folder
from edgenode.verify import losses

UNREADABLE = (errno.EIO, errno.EBADMSG)
"""The error numbers of a bad sector and of a file system's failed checksum."""


log = logging.getLogger(__name__)


class _State(NamedTuple):
    digest: str
    good: list[Form]
    bad: list[Form]
    false_claims: list[ObjectRow]

    @property
    def is_consistent(self) -> bool:
        return not (self.bad or self.false_claims)


def examine_objects(local: LocalNode, archive: Archive, digests: Sequence[str]) -> int:
    """Verifies these objects, corrects this node's receipts for them, and returns how many were damaged."""
    doubtful = [state.digest for state in _states(archive, digests) if not state.is_consistent]
    if not doubtful:
        return 0
    # Only now is storing held up, and what looked wrong may have been a store or an eviction under way.
    with archive.removal_lock(removing=True):
        archive.index.catch_up()
        for one in archive.index.objects.with_digests(doubtful):
            if one.held:
                archive.blobs.restore_from_cache(one.digest)
        states = list(_states(archive, doubtful))
        lost = [claim for state in states for claim in state.false_claims if not state.good]
        found = [claim for state in states for claim in state.false_claims if state.good]
        if lost:
            losses.record(local, archive, _pairs(lost))
            archive.write_receipts(_pairs(lost), "lost")
            archive.index.objects.mark_demanded([claim.id for claim in lost if claim.held])
        for state in states:
            if state.bad and not state.good:
                _save_damaged_bytes(archive, state.digest, state.bad[0])
            if state.bad:
                archive.blobs.delete([state.digest], state.bad)
        if found:
            archive.write_receipts(_pairs(found), "held")
    damaged = sum(bool(state.bad or (state.false_claims and not state.good)) for state in states)
    if damaged:
        log.warning("Objects found damaged or missing: %d.", damaged)
    return damaged


def is_intact(archive: Archive, digest: str, form: Form) -> bool:
    """Whether a stored form of an object matches its digest. An unreadable one does not."""
    try:
        return archive.blobs.is_intact(digest, [form])
    except OSError as error:
        if error.errno in UNREADABLE:
            return False
        raise


def mismatched_receipts(archive: Archive, study: str) -> list[str]:
    """Returns the digests whose receipt and bytes disagree, as happens after a restore."""
    rows = [one for one in archive.index.objects.missing_despite_claim([study]) if not one.evicted]
    present = archive.blobs.present([one.digest for one in rows]) if rows else ()
    return [one.digest for one in rows if one.own_claim == Claim.HELD or one.digest in present]


def examine_documents(local: LocalNode, archive: Archive, ids: Sequence[str]) -> int:
    """Checks that the catalog still has each document as it was written; returns how many it has not."""
    if len(_sound_documents(archive, ids)) == len(ids):
        return 0
    with archive.removal_lock(removing=True):
        # An erasure that a crash interrupted has taken documents away on purpose.
        doubtful = set(ids) - {document.id for document in _sound_documents(archive, ids)}
        studies = set(archive.index.documents.studies_of(doubtful).values())
        studies.difference_update(archive.index.studies.keys_to_sweep())
        lost = {study: _drop_damaged(local, archive, study) for study in studies}
    for study, dropped in lost.items():
        for id_, instance in dropped:
            if instance and _rewrite_document(archive, study, *instance):
                losses.forget(local, id_)
    count = sum(map(len, lost.values()))
    if count:
        log.warning("Catalog documents found damaged or missing: %d.", count)
    return count


def examine_catalog(local: LocalNode, archive: Archive) -> int:
    """Checks every document of the embedded catalog, and returns how many were damaged.

    It uses the catalog's own list, since indexing stops at a damaged document.
    """
    ids = [row[0] for row in salvage.readable_rows(archive.folder / CATALOG_FILE, "SELECT id FROM documents")]
    sound = {d.id for at in range(0, len(ids), 500) for d in _sound_documents(archive, ids[at : at + 500])}
    with archive.removal_lock(removing=True):
        damaged = [id_ for id_ in ids if id_ not in sound and _is_damaged(archive, id_)]
        unlisted = [id_ for id_ in damaged if not archive.index.documents.revision(id_)]
        if damaged:
            losses.record(local, archive, [("", id_) for id_ in unlisted])
            archive.catalog.erase(damaged)
    return len(unlisted) + examine_documents(local, archive, [id_ for id_ in damaged if id_ not in unlisted])


def _is_damaged(archive: Archive, id_: str) -> bool:
    try:
        for document in archive.catalog.get([id_]):
            parse_document(document.as_json())
    except (Corrupt, BadDocument):
        return True
    return False


def _states(archive: Archive, digests: Sequence[str]) -> Iterator[_State]:
    stored = archive.blobs.forms(digests) if digests else {}
    for digest in digests:
        good = [form for form in stored.get(digest, ()) if is_intact(archive, digest, form)]
        bad = [form for form in stored.get(digest, ()) if form not in good]
        rows = archive.index.objects.with_digests([digest])
        claims = [one for one in rows if not one.is_erased and one.own_claim in (Claim.HELD, Claim.LOST)]
        untrue = [claim for claim in claims if (not claim.held if good else claim.own_claim == Claim.HELD)]
        yield _State(digest, good, bad, untrue)


def _pairs(claims: list[ObjectRow]) -> list[tuple[str, str]]:
    return [claim.key for claim in claims]


def _save_damaged_bytes(archive: Archive, digest: str, form: Form) -> None:
    """Copies a damaged object to `damaged/`. It may be nearly whole, and there may be no other copy."""
    target = losses.damaged_path(archive, digest)
    with suppress(OSError, Corrupt, NotFound, OutOfSpace):
        make_folder(target.parent)
        with archive.blobs.open_form(digest, form) as source, target.open("wb") as file:
            shutil.copyfileobj(source, file)


def _sound_documents(archive: Archive, ids: Sequence[str]) -> list[Document]:
    try:
        return [parse_document(document.as_json()) for document in archive.catalog.get(ids)]
    except (Corrupt, BadDocument):
        return [d for id_ in ids for d in _sound_documents(archive, [id_])] if len(ids) > 1 else []


def _drop_damaged(local: LocalNode, archive: Archive, study: str) -> list[tuple[str, tuple[str, str] | None]]:
    """Removes a study's damaged documents.

    Returns each id, with digest and syntax if it was our own instance's.
    """
    index = archive.index
    # The index is locked so that no document joins the study between its listing and its replacement.
    with index.write_lock():
        ids = index.documents.ids(study)
        kept = _sound_documents(archive, ids)
        gone = sorted(set(ids) - {document.id for document in kept})
        own = {
            one.document: (one.digest, one.syntax)
            for one in index.instances.of_study(study)
            if origin_of(one.document) == archive.origin
        }
        losses.record(local, archive, [(study, id_) for id_ in gone])
        archive.catalog.erase(gone)
        index.replace_study(study, kept)
    return [(id_, own.get(id_)) for id_ in gone]


def _rewrite_document(archive: Archive, study: str, digest: str, syntax: str) -> bool:
    """Writes an instance's document again from its stored bytes, which needs no peer.

    Returns whether it could.
    """
    try:
        with archive.blobs.open(digest, keep_raw=False) as stream:
            ingest.store(archive, stream, syntax, ingest.Source("check", study=study))
    except (NotFound, Corrupt, BadDicom):
        return False
    return True
