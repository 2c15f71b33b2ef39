"""Decides which documents a peer may write here.

No reason that it gives reveals what else this node holds.
"""

from collections.abc import Sequence
from functools import cached_property

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import Claim, claims_of_receipt
from edgenode.model import signing
from edgenode.model.documents import Document, parse_document, site_of
from edgenode.model.errors import BadDocument, Refused
from edgenode.model.kinds import BOOKKEEPING, OWNERS_ONLY, check_fields
from edgenode.model.message import Message, as_message, message
from edgenode.sync.catalog import provenance, refusals
from edgenode.sync.trust import lineage, peers, rollback
from edgenode.sync.trust.peers import Peer

# Far more than the edits and receipts of any study, and far from using up the clock.
MAX_CLOCK_LEAD = 1 << 24
_OUT_OF_SCOPE = message("The study is outside this link's scope.")
_AS_ANOTHER = message("A peer writes only as itself, or for the nodes below it.")
_MAX_REFUSALS_SHOWN = 1000


def admit(local: LocalNode, peer: Peer, encoded: Sequence[bytes | msgspec.Raw]) -> dict[str, Message]:
    """Stores what a peer sent, and returns the reason for each id that it refused."""
    archive = local.archive_for(peer.scope.project)
    archive.try_catch_up_index()
    rules = _Rules(local, peer)
    accepted, refused, tried = [], {}, {}
    for raw in encoded:
        try:
            document = _parse(raw)
            tried[document.id] = document.rev
            if rules.accepts(document):
                accepted.append(document)
        except (BadDocument, Refused) as error:
            refused[id_in(raw)] = error.message
    for document in accepted if not peer.scope.project else ():
        rollback.check_incoming(local, document)
    studies = {document.study for document in accepted}
    provenance.record(local, peer.name, rules.relayed)
    with archive.removal_lock():
        if peer.side == "parent":
            record_offers(local, peer, studies)
        else:
            rules.reopen(studies)
        refused |= {id_: as_message(reason) for id_, reason in archive.catalog.put(accepted).items()}
    archive.try_catch_up_index()
    # A child keeps its own record of what it refused, to try it again.
    if peer.side == "child" and (
        not refused or sum(refusals.counts(local, peer.name).values()) < _MAX_REFUSALS_SHOWN
    ):
        refusals.record(local, peer.name, "push", dict.fromkeys(refused, "") | tried, refused)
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
    signing.key_of(document)
    return document


class _Rules:
    def __init__(self, local: LocalNode, peer: Peer) -> None:
        self.relayed: list[Document] = []
        """The accepted documents whose writer could not be proved."""
        self._handed_on: set[str] = set()
        self._local = local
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
        clock, _, _ = index.studies.clocks(document.study)
        earlier = index.documents.revision(document.id)
        was_shared = not (shared or peer.scope.project) and peer.name in index.feeds.withdrawn_on(
            document.study
        )
        if (shared or (was_shared and peer.side == "child")) and earlier == document.rev:
            return False
        if peer.scope.project and peer.side == "parent":
            return shared and document.kind == "receipt" and document.origin not in self._nodes
        if peer.side == "child" and not self._child_may_write(document, shared, was_shared):
            return False
        if peer.side == "parent" and peer.scope.selector is not None:
            self._check_filtered_parent(document, shared or not index.studies.get(document.study))
        if document.clock > clock + MAX_CLOCK_LEAD and peer.side == "child":
            raise Refused("The document's clock is far ahead of its study's.")
        if earlier and earlier != document.rev:
            raise Refused("This id is taken by another document, and documents never change.")
        return True

    def reopen(self, studies: set[str]) -> None:
        """Makes the studies of accepted documents travel again, where they had left this node's feeds."""
        index = self._archive.index
        if handed_on := studies & self._handed_on:
            index.add_shares(self._peer.name, handed_on)
        for study in studies:
            for link in index.feeds.withdrawn_on(study) - index.feeds.offering(study):
                if (rule := index.feeds.rules().get(link)) and rule.upstream:
                    index.add_offers(link, [study], withdrawn=True)

    def _child_may_write(self, document: Document, shared: bool, was_shared: bool) -> bool:
        owns = self._answers_for(document, shared)
        # Work that was done before a withdrawal arrived must still reach the study's site.
        if not (owns or shared or was_shared):
            raise Refused(_OUT_OF_SCOPE)
        if self._peer.scope.project and (document.kind != "receipt" or document.objects):
            raise Refused("A project's feed can only be read.")
        if self._archive.wrote(document):
            return True  # our own work, coming back after a restore
        if document.origin not in self._nodes:
            if not owns:
                raise Refused(_AS_ANOTHER)
            return self._may_carry(document)
        if document.kind in OWNERS_ONLY and not owns:
            raise Refused(
                "A {kind} can be made only at the study's own site, or above it.", kind=document.kind
            )
        return True

    def _answers_for(self, document: Document, shared: bool) -> bool:
        """Whether the study began at the child or below it.

        Of a site that has left, only what it had counts.
        """
        site, index = site_of(document.study), self._archive.index
        if not self._peer.scope.own_studies or site not in self._nodes:
            return False
        if shared or site in self._linked.get(self._peer.name, ()) or document.study in self._handed_on:
            return True
        named = [*(digest for digest, _ in document.objects), *(d for _, d in claims_of_receipt(document))]
        if index.studies.get(document.study) and not any(index.objects.get(document.study, d) for d in named):
            return False
        self._handed_on.add(document.study)
        return True

    def _may_carry(self, document: Document) -> bool:
        """Decides on another node's document, which a child brings for a study of its own."""
        key, writer = signing.key_of(document), document.origin
        if key in lineage.keys_of(self._local, writer):
            return True
        if writer == self._local.name:
            self._check_predecessor(document)
        elif writer in peers.nodes_above(self._local).union(*self._linked.values()):
            # That node's own link brings whatever it really wrote.
            if document.kind in BOOKKEEPING:
                return False
            if not self._is_of_a_predecessor(document):
                raise Refused(_AS_ANOTHER)
        if document.kind not in BOOKKEEPING:
            self.relayed.append(document)
        return True

    def _is_of_a_predecessor(self, document: Document) -> bool:
        """Whether a linked node's earlier computer may have written it, for an earlier parent of this name.

        Neither of today's computers has it then. Its incarnation has ended, so it counts as no copy.
        """
        living = self._archive.index.feeds.incarnations().get(document.origin)
        return bool(self._peer.rejoined and living and document.incarnation not in living)

    def _check_predecessor(self, document: Document) -> None:
        """Refuses a document in this node's name, unless an earlier node of that name may have written it."""
        if document.kind not in BOOKKEEPING and not self._peer.rejoined:
            raise Refused(_AS_ANOTHER)
        # A claim in this node's name would make it serve those bytes, though another study brought them.
        claimed = [digest for digest, _ in document.objects]
        claimed += [digest for claim, digest in claims_of_receipt(document) if claim == Claim.HELD]
        if any(not self._archive.is_held(document.study, d) for d in self._archive.blobs.present(claimed)):
            raise Refused(_AS_ANOTHER)

    @cached_property
    def _linked(self) -> dict[str, set[str]]:
        """By child, the nodes that are linked through it now."""
        rules = self._archive.index.feeds.rules()
        return {name: {rule.node, *rule.sites} for name, rule in rules.items() if not rule.upstream}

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
