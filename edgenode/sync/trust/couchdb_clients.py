"""Credentials for third-party CouchDB clients, such as CouchDB's replicator or PouchDB, which cannot join."""

import secrets
import ssl

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall
from edgenode.sync.catalog.endpoints import DATABASE
from edgenode.sync.trust import invitations, lineage, peers
from edgenode.sync.trust.certificate import certificate_path
from edgenode.sync.trust.peers import Peer, Scope


def enrol(local: LocalNode, name: str, scope: Scope) -> str:
    """Registers a client, replacing any of that name, and returns its database's URL with the credential."""
    invitations.check_name(local, name)
    invitations.check_scope(local, scope)
    if scope.own_studies is None:
        scope = msgspec.structs.replace(scope, own_studies=scope.selector is None and not scope.project)
    credential = secrets.token_urlsafe(32)
    local.archive.try_catch_up_index()
    with peers.private(local).write():
        if _is_another_nodes(local, name):
            raise BadCall(
                "The name {name} belongs to a node, as which the client could write. Choose another.",
                name=name,
            )
        # It fetches no images, so they are no backlog.
        peers.save(local, Peer(name, "child", name, scope, peers.COUCHDB_CLIENT, lazy=True), credential)
        lineage.grant(local, name, name)
    peers.publish(local)
    return f"https://{name}:{credential}@{invitations.own_address(local)}{DATABASE}"


def certificate(local: LocalNode) -> str:
    """The sync port's certificate as PEM, without its key."""
    text = certificate_path(local).read_text()
    return ssl.DER_cert_to_PEM_cert(ssl.PEM_cert_to_DER_cert(text[text.index(ssl.PEM_HEADER) :]))


def _is_another_nodes(local: LocalNode, name: str) -> bool:
    if known := peers.find(local, name):
        return known.role != peers.COUCHDB_CLIENT
    names = peers.nodes_below(local) | peers.nodes_above(local) | invitations.invited(local).keys()
    return name in names or local.archive.index.studies.mentions_node(name)
