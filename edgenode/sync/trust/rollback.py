"""Notices, from what peers still have, that this node's store has lost receipts that it once wrote.

A folder that is put back from a copy or a snapshot cannot tell by itself. Its incarnation must still end.
"""

import logging

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import Document, site_of
from edgenode.model.retraction import fold_retractions
from edgenode.sync.messages import Witness
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

log = logging.getLogger(__name__)


def witness_for(local: LocalNode, parent: Peer) -> Witness | None:
    archive = local.archive_for(parent.scope.project)
    newest = archive.index.documents.newest_receipt(parent.node)
    for receipt in archive.catalog.get([newest] if newest else []):
        return Witness(receipt.id, receipt.rev, receipt.study, receipt.incarnation)
    return None


def check_witness(local: LocalNode, witness: Witness) -> None:
    body = {
        "kind": "receipt",
        "origin": local.name,
        "study": witness.study,
        "incarnation": witness.incarnation,
    }
    receipt = Document(witness.id, witness.rev, body)
    if local.archive.wrote(receipt):
        _end_if_lost(local, receipt)


def check_incoming(local: LocalNode, document: Document) -> None:
    """Ends the incarnation of a claim that a peer brings in this node's name. Call it before storing that."""
    if document.origin != local.name or not (document.objects or document.kind == "receipt"):
        return
    if document.incarnation in local.incarnations.ended():
        return
    if local.archive.wrote(document):
        _end_if_lost(local, document)
    elif document.incarnation not in local.archive.index.documents.incarnations_of(local.name):
        _end(local, document.incarnation)  # it is that of an earlier node of this name


def _end_if_lost(local: LocalNode, own: Document) -> None:
    archive = local.archive
    # A withdrawal or an erasure takes our own documents away on purpose.
    _, erased = fold_retractions(archive.index.documents.edits("retraction", own.study))
    was_kept = not erased.covers_document(own) and site_of(own.study) in peers.own_sites(local)
    if was_kept and own.incarnation not in local.incarnations.ended() and not archive.catalog.get([own.id]):
        _end(local, own.incarnation)


def _end(local: LocalNode, incarnation: str) -> None:
    log.warning("A peer has receipts that this node's store lacks. It confirms again all that it holds.")
    local.incarnations.end(incarnation)
    local.wakeup.notify()
