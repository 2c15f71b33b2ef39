"""The hello and the welcome: what a child and its parent tell each other first, over a link or by courier."""

import secrets
from contextlib import suppress
from typing import Any

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model import signing
from edgenode.model.errors import Unavailable
from edgenode.model.message import Message
from edgenode.runtime import retirement
from edgenode.settings.cache import CacheSettings
from edgenode.sync.catalog import refusals, summaries
from edgenode.sync.messages import PROTOCOL_VERSION, Hello, Welcome, as_texts
from edgenode.sync.trust import clones, lineage, peers, rollback, rotation
from edgenode.sync.trust.peers import Peer


def is_lazy(local: LocalNode) -> bool:
    return local.config.get(CacheSettings).fetch == "on-demand"


def hello_for(local: LocalNode, parent: Peer) -> Hello:
    offer = peers.hashed(parent.next_credential) if parent.next_credential else None
    hello = Hello(PROTOCOL_VERSION, pins=parent.pins, next_credential=offer, rejoining=parent.rejoined)
    if not parent.scope.project:
        hello.below, hello.lazy = lineage.descents(local), is_lazy(local)
        hello.revoked = sorted(peers.nodes_below(local).difference(*peers.linked_below(local).values()))
        hello.memberships, hello.incarnations = lineage.memberships(local), local.living_incarnations()
    return hello


def opening_hello(local: LocalNode, parent: Peer) -> Hello:
    """The hello for a live link: it adds what holds only at this moment, and for this process."""
    hello, index = hello_for(local, parent), local.archive_for(parent.scope.project).index
    hello.copy = clones.describe(local, parent)
    with suppress(Unavailable):
        hello.witness = rollback.witness_for(local, parent)
    if parent.node in parent.retiring:
        index.catch_up()
        last = index.documents.newest_receipt(local.name) or ""
        hello.last_receipt = last if index.feeds.revisions(parent.name, [last]) else ""
    return hello


def handle_hello(local: LocalNode, child: Peer, hello: Hello) -> dict[str, Message]:
    """Records what a child says, and returns the reason for each node that cannot be below it."""
    incarnations = {} if hello.incarnations is None else {child.node: hello.incarnations}
    if (hello.lazy, hello.pins, incarnations) != (child.lazy, child.pins, child.incarnations):
        peers.update(local, child.name, lazy=hello.lazy, pins=hello.pins, incarnations=incarnations)
    if child.rejoined is None and hello.rejoining is not None:
        peers.update(local, child.name, rejoined=hello.rejoining)
    if hello.next_credential:
        rotation.record_offer(local, child, hello.next_credential)
    # Whether a name is taken is something that a project's reader must not learn.
    if child.scope.project:
        return {}
    if hello.last_receipt is not None:
        retirement.record_told(local.private, child.name, hello.last_receipt)
    if hello.witness:
        rollback.check_witness(local, hello.witness)
    refusals.forget(local, child.name, "push")  # the child tries those again that it still has
    refused = lineage.accept_descents(local, child, hello.below)
    lineage.accept_moves(local, child, hello.revoked, hello.memberships)
    return refused


def welcome_for(local: LocalNode, child: Peer, refused: dict[str, Message]) -> Welcome:
    welcome = Welcome(
        PROTOCOL_VERSION,
        local.archive_for(child.scope.project).origin,
        refused=as_texts(refused),
        refused_messages=refused,
        own_studies=bool(child.scope.own_studies),
        pins=rotation.pins(local),
        renew=rotation.offered(local, child) if rotation.is_asked(local, child) else None,
        incarnations={},
        erase=bool(child.erase),
    )
    if not child.scope.project:
        welcome.above, welcome.incarnations, welcome.retiring = network_above(local)
        welcome.key = signing.sign(local.secret("signing:"), b"")[0]
    return welcome


def network_above(local: LocalNode) -> tuple[list[str], dict[str, list[str]], list[str]]:
    """What children are told: the nodes above, their and this one's incarnations, and which are retiring."""
    above, living = peers.nodes_above(local), local.archive.index.feeds.incarnations()
    incarnations = {node: sorted(living[node]) for node in sorted(above & living.keys())}
    unreliable = above - local.archive.index.feeds.keepers()
    if retirement.has_begun(local.private):
        unreliable.add(local.name)
    return sorted(above), incarnations | {local.name: local.living_incarnations()}, sorted(unreliable)


def said_in(welcome: Welcome) -> dict[str, Any]:
    """The fields of a parent's `Peer` that its welcome sets."""
    return {
        "above": welcome.above,
        "incarnations": welcome.incarnations or {},
        "upgraded": welcome.incarnations is not None,
        "key": welcome.key,
        "retiring": welcome.retiring,
        "erase": "asked" if welcome.erase else "",
    }


def handle_welcome(local: LocalNode, name: str, welcome: Welcome) -> None:
    """Records what a parent says, and renews the credential if it asks."""
    lineage.disown(local, welcome.refused)
    parent = peers.named(local, name)
    credential, upcoming = parent.credential, parent.next_credential
    if upcoming and welcome.renew == peers.hashed(upcoming):
        credential, upcoming = upcoming, ""
    elif welcome.renew is not None:
        upcoming = upcoming or secrets.token_hex(32)
    if welcome.incarnations is not None and not parent.upgraded:
        summaries.compare_soon(local)  # it now takes documents that the checkpoints have passed over
    peers.update(
        local,
        name,
        **said_in(welcome),
        scope=msgspec.structs.replace(parent.scope, own_studies=welcome.own_studies),
        pins=welcome.pins or parent.pins,
        credential=credential,
        next_credential=upcoming,
    )
