"""The hello and the welcome: what a child and its parent tell each other first, over a link or by courier."""

import secrets

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.message import Message
from edgenode.settings.cache import CacheSettings
from edgenode.sync.messages import PROTOCOL_VERSION, Hello, Welcome, as_texts
from edgenode.sync.trust import lineage, peers, rotation
from edgenode.sync.trust.peers import Peer


def is_lazy(local: LocalNode) -> bool:
    return local.config.get(CacheSettings).fetch == "on-demand"


def hello_for(local: LocalNode, parent: Peer) -> Hello:
    offer = peers.hashed(parent.next_credential) if parent.next_credential else None
    hello = Hello(PROTOCOL_VERSION, pins=parent.pins, next_credential=offer)
    if not parent.scope.project:
        hello.below, hello.lazy = lineage.descents(local), is_lazy(local)
    return hello


def handle_hello(local: LocalNode, child: Peer, hello: Hello) -> dict[str, Message]:
    """Records what a child says, and returns the reason for each node that cannot be below it."""
    if (hello.lazy, hello.pins) != (child.lazy, child.pins):
        peers.update(local, child.name, lazy=hello.lazy, pins=hello.pins)
    if hello.next_credential:
        rotation.record_offer(local, child, hello.next_credential)
    # Whether a name is taken is something that a project's reader must not learn.
    return {} if child.scope.project else lineage.accept_descents(local, child, hello.below)


def welcome_for(local: LocalNode, child: Peer, refused: dict[str, Message]) -> Welcome:
    return Welcome(
        PROTOCOL_VERSION,
        local.archive_for(child.scope.project).origin,
        above=[] if child.scope.project else sorted(peers.nodes_above(local)),
        refused=as_texts(refused),
        refused_messages=refused,
        own_studies=bool(child.scope.own_studies),
        pins=rotation.pins(local),
        renew=rotation.offered(local, child) if rotation.is_asked(local, child) else None,
    )


def handle_welcome(local: LocalNode, name: str, welcome: Welcome) -> None:
    """Records what a parent says, and renews the credential if it asks."""
    lineage.disown(local, welcome.refused)
    parent = peers.named(local, name)
    credential, upcoming = parent.credential, parent.next_credential
    if upcoming and welcome.renew == peers.hashed(upcoming):
        credential, upcoming = upcoming, ""
    elif welcome.renew is not None:
        upcoming = upcoming or secrets.token_hex(32)
    peers.update(
        local,
        name,
        above=welcome.above,
        scope=msgspec.structs.replace(parent.scope, own_studies=welcome.own_studies),
        pins=welcome.pins or parent.pins,
        credential=credential,
        next_credential=upcoming,
    )
