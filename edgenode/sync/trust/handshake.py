"""What a child and its parent tell each other when they meet, over a link or by a drive."""

import secrets

import msgspec

from edgenode.archive.local_node import Site
from edgenode.settings.cache import CacheSettings
from edgenode.sync.messages import PROTOCOL_VERSION, Hello, Welcome
from edgenode.sync.trust import lineage, peers, rotation
from edgenode.sync.trust.peers import Peer


def is_lazy(site: Site) -> bool:
    return site.config.get(CacheSettings).fetch == "on-demand"


def hello_for(site: Site, parent: Peer) -> Hello:
    offer = peers.hashed(parent.next_credential) if parent.next_credential else None
    hello = Hello(PROTOCOL_VERSION, pins=parent.pins, next_credential=offer)
    if not parent.scope.project:
        hello.below, hello.lazy = lineage.descents(site), is_lazy(site)
    return hello


def consider_hello(site: Site, child: Peer, hello: Hello) -> dict[str, str]:
    """Returns the reason for each node that cannot be below this child."""
    if (hello.lazy, hello.pins) != (child.lazy, child.pins):
        peers.update(site, child.name, lazy=hello.lazy, pins=hello.pins)
    if hello.next_credential:
        rotation.note_offer(site, child, hello.next_credential)
    # Whether a name is taken is something that a project's reader must not learn.
    return {} if child.scope.project else lineage.consider(site, child, hello.below)


def welcome_for(site: Site, child: Peer, refused: dict[str, str]) -> Welcome:
    return Welcome(
        PROTOCOL_VERSION,
        site.archive_for(child.scope.project).origin,
        above=[] if child.scope.project else sorted(peers.nodes_above(site)),
        refused=refused,
        own_studies=bool(child.scope.own_studies),
        pins=rotation.pins(site),
        renew=rotation.offered(site, child) if rotation.is_asked(site, child) else None,
    )


def take_welcome(site: Site, name: str, welcome: Welcome) -> None:
    lineage.disown(site, welcome.refused)
    parent = peers.named(site, name)
    credential, upcoming = parent.credential, parent.next_credential
    if upcoming and welcome.renew == peers.hashed(upcoming):
        credential, upcoming = upcoming, ""
    elif welcome.renew is not None:
        upcoming = upcoming or secrets.token_hex(32)
    peers.update(
        site,
        name,
        above=welcome.above,
        scope=msgspec.structs.replace(parent.scope, own_studies=welcome.own_studies),
        pins=welcome.pins or parent.pins,
        credential=credential,
        next_credential=upcoming,
    )
