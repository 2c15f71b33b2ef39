"""Drops the studies that a parent has taken out of this node's scope."""

import logging
from collections.abc import Collection, Iterable
from functools import partial

from edgenode.archive import removal
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import Document, site_of
from edgenode.model.kinds import BOOKKEEPING
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

log = logging.getLogger(__name__)


def offered(local: LocalNode, parent: Peer) -> list[str]:
    return local.archive_for(parent.scope.project).index.feeds.offered_by(parent.name)


def withdraw(local: LocalNode, parent: Peer, keys: Iterable[str], *, trust_receipts: bool = True) -> None:
    """Drops studies that a parent shared and has now withdrawn. Our own studies and undelivered work stay.

    Without `trust_receipts`, all our work stays: a parent that was restored from a backup may have lost it.
    """
    archive = local.archive_for(parent.scope.project)
    own = peers.own_sites(local, parent.scope.project)
    for key in keys:
        givers = archive.index.feeds.offering(key)
        if parent.name not in givers:
            continue
        is_dropped = givers == {parent.name} and site_of(key) not in own
        if is_dropped:
            removal.remove(archive, key, partial(_undelivered, archive, own, trust_receipts))
            log.info("%s withdrew a study of %s.", parent.name, site_of(key))
            archive.index.add_offers(parent.name, [key], withdrawn=True)
        if not (is_dropped and archive.study(key)):  # what stays is still owed to that parent
            archive.index.remove_offer(parent.name, key)


def drop_handed_in(local: LocalNode, parent: Peer, key: str, handed_in: Collection[str]) -> None:
    """Removes what was left of a withdrawn study, now that the parent has these documents and their
    objects.
    """
    archive = local.archive_for(parent.scope.project)

    def newer(documents: list[Document]) -> list[Document]:
        is_news = any(d.id not in handed_in and d.kind not in BOOKKEEPING for d in documents)
        return documents if is_news else []

    removal.remove(archive, key, newer)
    if not archive.study(key):
        archive.index.remove_offer(parent.name, key)


def _undelivered(
    archive: Archive, own: set[str], trusting: bool, documents: list[Document]
) -> list[Document]:
    def is_undelivered(document: Document) -> bool:
        confirmed = (set(archive.holders(document.study, digest)) - own for digest, _ in document.objects)
        return not all(confirmed) if trusting else document.kind not in BOOKKEEPING

    kept = [document for document in documents if document.origin in own and is_undelivered(document)]
    # Our receipts are what makes the objects of the nodes below us count as held.
    if any(document.origin != archive.origin for document in kept):
        kept += [d for d in documents if d.kind == "receipt" and d.origin == archive.origin]
    return kept
