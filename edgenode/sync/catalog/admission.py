"""Decides which documents a peer may write here.

No reason that it gives reveals what else this node holds.
"""

from collections.abc import Sequence

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import Document, parse_document, site_of
from edgenode.model.errors import BadDocument, Refused
from edgenode.model.kinds import OWNERS_ONLY, check_fields
from edgenode.model.message import Message, as_message, message
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

# Far more than the edits and receipts of any study, and far from using up the clock.
MAX_CLOCK_LEAD = 1 << 24
_OUT_OF_SCOPE = message("The study is outside this link's scope.")


def admit(local: LocalNode, peer: Peer, encoded: Sequence[bytes | msgspec.Raw]) -> dict[str, Message]:
    """Stores what a peer sent, and returns the reason for each id that it refused."""
    archive = local.archive_for(peer.scope.project)

    archive.try_catch_up_index()
    rules = _Rules(local, peer)
    accepted, refused = [], {}
    for raw in encoded:
        try:
            document = _parse(raw)
            if rules.accepts(document):
                accepted.append(document)
        except (BadDocument, Refused) as error:
            refused[id_in(raw)] = error.message
    with archive.removal_lock():
        if peer.side == "parent":
            record_offers(local, peer, {document.study for document in accepted})
        refused |= {id_: as_message(reason) for id_, reason in archive.catalog.put(accepted).items()}
    archive.try_catch_up_index()
    return refused


def record_offers(local: LocalNode, parent: Peer, keys: set[str]) -> None:
    """Records other sites' studies that a parent shares with us.

    It gets our additions, and can withdraw them.
    """
    index = local.archive_for(parent.scope.project).index
    own = peers.own_sites(local, parent.scope.project)
    if foreign := [key for key in keys if site_of(key) not in own]:
        index.add_offers(parent.name, foreign)


class _Identified(msgspec.Struct):
    id: str = msgspec.field(name="_id")


def id_in(raw: bytes | msgspec.Raw) -> str:
    try:
        return msgspec.json.decode(raw, type=_Identified).id[:256]
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return ""


def _parse(raw: bytes | msgspec.Raw) -> Document:
    try:
        document = parse_document(msgspec.json.decode(raw))
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BadDocument("The document is not valid JSON: {error}.", error=error) from None
    check_fields(document)
    return document


class _Rules:
    def __init__(self, local: LocalNode, peer: Peer) -> None:
        self._peer = peer
        self._archive = local.archive_for(peer.scope.project)
        if peer.side == "parent":
            self._nodes = peers.own_sites(local, peer.scope.project)
        else:
            self._nodes = {peer.node} if peer.scope.project else peers.nodes_below(local, peer.name)

    def accepts(self, document: Document) -> bool:
        """Whether to store a document.

        Raises `Refused`; returns False if it is harmless but of no use here.
        """
        peer = self._peer
        index = self._archive.index
        shared = index.feeds.has_study(peer.name, document.study)
        clock, _ = index.studies.clocks(document.study)
        earlier = index.documents.revision(document.id)
        if shared and earlier == document.rev:
            return False
        if peer.scope.project and peer.side == "parent":
            return shared and document.kind == "receipt" and document.origin not in self._nodes
        if peer.side == "child":
            self._check_child(document, shared)
        elif peer.scope.selector is not None:
            self._check_filtered_parent(document, shared or not index.studies.get(document.study))
        if document.clock > clock + MAX_CLOCK_LEAD and peer.side == "child":
            raise Refused("The document's clock is far ahead of its study's.")
        if earlier and earlier != document.rev:
            raise Refused("This id is taken by another document, and documents never change.")
        return True

    def _check_child(self, document: Document, shared: bool) -> None:
        owns = bool(self._peer.scope.own_studies) and site_of(document.study) in self._nodes
        if not (owns or shared):
            raise Refused(_OUT_OF_SCOPE)
        if self._peer.scope.project and (document.kind != "receipt" or document.objects):
            raise Refused("A project's feed can only be read.")
        if self._archive.wrote(document):
            return  # our own work, coming back after a restore
        if document.origin not in self._nodes:
            raise Refused("A peer writes only as itself, or for the nodes below it.")
        if document.kind in OWNERS_ONLY and not owns:
            raise Refused(
                "A {kind} can be made only at the study's own site, or above it.", kind=document.kind
            )

    def _check_filtered_parent(self, document: Document, shared: bool) -> None:
        """Refuses documents that would widen a filtered parent's scope.

        An unfiltered one gains nothing so.
        """
        if site_of(document.study) in self._nodes and not shared:
            raise Refused(_OUT_OF_SCOPE)
        if document.origin in self._nodes and not self._archive.wrote(document):
            raise Refused(
                "A filtered link cannot bring back this node's documents. Lift the filter meanwhile."
            )
