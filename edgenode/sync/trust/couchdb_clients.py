"""Peers that are not edgenodes, and so cannot join: a stock CouchDB replicator, or PouchDB."""

import secrets
import ssl

import msgspec

from edgenode.archive.local_node import Site
from edgenode.model.errors import BadCall
from edgenode.sync.catalog.endpoints import DATABASE
from edgenode.sync.trust import invitations, lineage, peers
from edgenode.sync.trust.certificate import certificate_path
from edgenode.sync.trust.peers import Peer, Scope


def enrol(site: Site, name: str, scope: Scope) -> str:
    """The URL of the client's database, credential included. It replaces an earlier one of that name."""
    invitations.check_name(site, name)
    invitations.check_scope(site, scope)
    if scope.own_studies is None:
        scope = msgspec.structs.replace(scope, own_studies=scope.selector is None and not scope.project)
    credential = secrets.token_urlsafe(32)
    site.archive.settle()
    with peers.private(site).write():
        if _is_another_nodes(site, name):
            raise BadCall(
                f"The name {name} belongs to a node, as which the client could write. Choose another."
            )
        # It fetches no images, so they are no backlog.
        peers.save(site, Peer(name, "child", name, scope, peers.STOCK_CLIENT, lazy=True), credential)
        lineage.grant(site, name, name)
    peers.publish(site)
    return f"https://{name}:{credential}@{invitations.own_address(site)}{DATABASE}"


def certificate(site: Site) -> str:
    """The sync port's certificate as PEM, without its key."""
    text = certificate_path(site).read_text()
    return ssl.DER_cert_to_PEM_cert(ssl.PEM_cert_to_DER_cert(text[text.index(ssl.PEM_HEADER) :]))


def _is_another_nodes(site: Site, name: str) -> bool:
    if known := peers.find(site, name):
        return known.role != peers.STOCK_CLIENT
    sql = "SELECT 1 FROM origins WHERE name = ?1 UNION ALL SELECT 1 FROM studies WHERE site = ?1 LIMIT 1"
    names = peers.nodes_below(site) | peers.nodes_above(site) | invitations.invited(site).keys()
    return name in names or site.archive.index.db.one(sql, (name,)) is not None
