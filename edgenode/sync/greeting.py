"""What a child and its parent tell each other when they meet, over a link or by a drive."""

import msgspec

from edgenode.archive.site import Site
from edgenode.settings.cache import CacheSettings
from edgenode.sync import lineage, peers
from edgenode.sync.messages import PROTOCOL_VERSION, Hello, Welcome
from edgenode.sync.peers import Peer


def is_lazy(site: Site) -> bool:
    return site.config.get(CacheSettings).fetch == "on-demand"


def hello_for(site: Site, parent: Peer) -> Hello:
    if parent.scope.project:
        return Hello(PROTOCOL_VERSION)
    return Hello(PROTOCOL_VERSION, lineage.descents(site), is_lazy(site))


def consider_hello(site: Site, child: Peer, hello: Hello) -> dict[str, str]:
    """Returns the reason for each node that cannot be below this child."""
    if hello.lazy != child.lazy:
        peers.update(site, child.name, lazy=hello.lazy)
    # Whether a name is taken is something that a project's reader must not learn.
    return {} if child.scope.project else lineage.consider(site, child, hello.below)


def welcome_for(site: Site, child: Peer, refused: dict[str, str]) -> Welcome:
    above = [] if child.scope.project else sorted(peers.nodes_above(site))
    node = site.archive_for(child.scope.project).origin
    return Welcome(PROTOCOL_VERSION, node, above, refused, bool(child.scope.own_studies))


def take_welcome(site: Site, parent: str, welcome: Welcome) -> None:
    lineage.disown(site, welcome.refused)
    scope = msgspec.structs.replace(peers.named(site, parent).scope, own_studies=welcome.own_studies)
    peers.update(site, parent, above=welcome.above, scope=scope)
