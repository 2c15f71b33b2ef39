"""The nodes that this one is linked to, and the feed that each of them gets."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.index.feeds import Rule
from edgenode.index.index import Index
from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound
from edgenode.model.scope import compile_scope
from edgenode.storage.sqlite import Database

COUCHDB_CLIENT = "client"
"""The role of a CouchDB or PouchDB that has a credential."""

_MIGRATIONS = (
    """
    CREATE TABLE peers (name TEXT PRIMARY KEY, credential_hash TEXT UNIQUE, body BLOB NOT NULL);
    CREATE TABLE invitations (name TEXT PRIMARY KEY, secret_hash TEXT NOT NULL UNIQUE, scope BLOB NOT NULL);
    CREATE TABLE below (node TEXT, peer TEXT, parent TEXT, key TEXT, signature TEXT,
                        PRIMARY KEY (node, peer, parent));
    CREATE INDEX below_by_peer ON below (peer);
    CREATE TABLE refusals (peer TEXT, direction TEXT, id TEXT, rev TEXT NOT NULL, reason TEXT NOT NULL,
                           tries INTEGER NOT NULL DEFAULT 0, PRIMARY KEY (peer, direction, id));
    """,
)
_MOVES = (
    """
    CREATE TABLE memberships (node TEXT, parent TEXT, key TEXT, turn INTEGER NOT NULL,
                              linked INTEGER NOT NULL, signature TEXT NOT NULL,
                              PRIMARY KEY (node, parent, key));
    CREATE TABLE revoked_below (peer TEXT, node TEXT, PRIMARY KEY (peer, node));
    """,
    "CREATE TABLE contested (peer TEXT, node TEXT, key TEXT NOT NULL, PRIMARY KEY (peer, node));",
)
_NO_NEW_STUDY: Json = {"site": {"$in": []}}


class Scope(msgspec.Struct, frozen=True):
    """For a child: what it gets beside its own studies. For a parent: which of our studies it gets."""

    physicians: list[str] = []
    filter: Json | None = None
    project: str = ""
    own_studies: bool | None = None
    """Whether a child may send up studies that began at it or below. None: decided when it joins."""

    @property
    def selector(self) -> Json | None:
        """A study must have one of the physicians, if any are named, and also match any filter."""
        parts = [{"physician": {"$in": self.physicians}}] if self.physicians else []
        parts += [] if self.filter is None else [self.filter]
        return {"$and": parts} if parts else None

    def check(self) -> None:
        if self.selector is not None:
            compile_scope(self.selector)


class Peer(msgspec.Struct, frozen=True):
    name: str
    """What people call the link. It also names the peer's feed."""
    side: Literal["child", "parent"]
    node: str
    """The origin of the documents that the peer writes."""
    scope: Scope
    role: str = ""
    revoked: bool = False
    lazy: bool = False
    """A child that fetches full images only on demand."""
    pins: list[str] = []
    """The parent's certificates that the child accepts."""
    incarnations: dict[str, list[str]] = {}
    """For the peer and the nodes above it, those whose receipts count, as it last said."""
    erase: Literal["", "asked", "done"] = ""
    """Whether the child is to erase all that the parent gave it."""
    rejoined: bool | None = None
    """Whether the child had an earlier parent of this parent's name. Release 0.1.0 did not record it."""
    # The rest is about a parent.
    upgraded: bool = False
    """It runs a release after 0.1.0, so it takes carried documents and says what it lacks."""
    key: str = ""
    retiring: list[str] = []
    """Those of it and the nodes above it that are being retired, and so cannot be relied on."""
    leaving: bool = False
    """This node has moved away, and keeps the link only to fetch what no other node holds."""
    address: str = ""
    credential: str = ""
    next_credential: str = ""
    above: list[str] = []


def private(local: LocalNode) -> Database:
    local.private.ensure("peers", _MIGRATIONS)
    local.private.ensure("moves", _MOVES)
    return local.private


def hashed(secret: str) -> str:
    """Hashes a secret. Secrets here are 256 random bits, so a fast hash is enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def all_peers(local: LocalNode) -> list[Peer]:
    return [_peer(row[0]) for row in private(local).rows("SELECT body FROM peers ORDER BY name")]


def parents(local: LocalNode) -> list[Peer]:
    rows = private(local).rows("SELECT body FROM peers WHERE credential_hash IS NULL ORDER BY name")
    return [peer for row in rows if (peer := _peer(row[0])).side == "parent" and not peer.revoked]


def find(local: LocalNode, name: str) -> Peer | None:
    row = private(local).one("SELECT body FROM peers WHERE name = ?", (name,))
    return _peer(row[0]) if row else None


def named(local: LocalNode, name: str) -> Peer:
    """The peer that a person means: by the link's name, or else by the node's."""
    if peer := find(local, name) or next((peer for peer in all_peers(local) if peer.node == name), None):
        return peer
    raise NotFound("There is no peer named {name}. See `edgenode peer list`.", name=name)


def with_credential(local: LocalNode, credential: str) -> Peer | None:
    row = private(local).one("SELECT body FROM peers WHERE credential_hash = ?", (hashed(credential),))
    return _peer(row[0]) if row else None


def valid_credentials(local: LocalNode) -> set[str]:
    """The hashes of the credentials that are not revoked."""
    rows = private(local).rows("SELECT credential_hash, body FROM peers WHERE credential_hash IS NOT NULL")
    return {credential_hash for credential_hash, body in rows if not _peer(body).revoked}


def save(local: LocalNode, peer: Peer, credential: str | None = None) -> None:
    """Stores a peer.

    `credential` is the one that a child must show from now on. Call `publish` afterwards.
    """
    private(local).execute(
        """INSERT INTO peers VALUES (?1, ?2, ?3)
           ON CONFLICT (name) DO UPDATE SET credential_hash = coalesce(?2, credential_hash), body = ?3""",
        (peer.name, credential and hashed(credential), msgspec.json.encode(peer)),
    )


def update(local: LocalNode, name: str, **changes: object) -> Peer:
    """Changes some of a peer's fields, and puts the change into effect."""
    with private(local).write():
        before = named(local, name)
        after = msgspec.structs.replace(before, **changes)
        if after == before:
            return before
        save(local, after)
    if msgspec.structs.replace(after, pins=before.pins) == before:
        local.wakeup.notify()  # no feed depends on pins, and every child of a hub reports them
    else:
        publish(local)
    return after


def void_receipts(local: LocalNode, name: str) -> None:
    """Stops counting on a peer's copies, and on those above it, until it next says hello or welcome."""
    update(local, name, above=[], incarnations={named(local, name).node: []})


def nodes_below(local: LocalNode, peer: str | None = None) -> set[str]:
    """The nodes under one child, itself included; or under this whole node. Revoking removes none."""
    if peer is not None:
        return {row[0] for row in private(local).rows("SELECT node FROM below WHERE peer = ?", (peer,))}
    return {row[0] for row in private(local).rows("SELECT DISTINCT node FROM below")}


def linked_below(local: LocalNode) -> dict[str, set[str]]:
    """For each child that is not revoked: it, and the nodes that are linked through it now."""
    linked: dict[str, set[str]] = {
        p.name: set() for p in all_peers(local) if p.side == "child" and not p.revoked
    }
    for child, node, _ in links_below(local):
        if child in linked:
            linked[child].add(node)
    return linked


def links_below(local: LocalNode) -> Iterator[tuple[str, str, str]]:
    """Each node that is linked through a child, as that child's name, the node and its parent, from
    the top.
    """
    rows = private(local).rows(
        """SELECT peer, node, parent FROM below b WHERE parent IN ('', ?) OR NOT (
               EXISTS (SELECT 1 FROM revoked_below WHERE peer = b.peer AND node = b.node) OR EXISTS (
                   SELECT 1 FROM memberships WHERE node = b.node AND parent = b.parent AND key = b.key
                   AND NOT linked))""",
        (local.name,),
    )
    children = defaultdict(list)
    for peer, node, parent in rows:
        children[peer, parent or local.name].append(node)
    for peer in {row[0] for row in rows}:
        waiting = [local.name]
        for parent in waiting:
            for node in children.pop((peer, parent), ()):
                yield peer, node, parent
                waiting.append(node)


def own_sites(local: LocalNode, project: str = "") -> set[str]:
    """The sites whose studies this node answers for, in one of its archives."""
    return {local.archive_for(project).origin} if project else {local.name} | nodes_below(local)


def nodes_above(local: LocalNode) -> set[str]:
    return {node for peer in parents(local) if not peer.scope.project for node in (peer.node, *peer.above)}


def publish(local: LocalNode) -> None:
    """Updates the feeds to match the peers, and wakes the running node."""
    refresh_feeds(local)
    local.wakeup.notify()


def refresh_feeds(local: LocalNode) -> None:
    for project in sorted({""} | {peer.scope.project for peer in all_peers(local)}):
        archive = local.archive_for(project)
        # The peers are read under the index's lock, so that an older view never overwrites a newer one.
        with archive.index.write_lock():
            rules = _rules(local, project)
            _keep_moved_studies(archive.index, rules)
            archive.index.feeds.set_rules(rules)


def _keep_moved_studies(index: Index, rules: dict[str, Rule]) -> None:
    """Lets a child go on sharing what it has of a site that has moved away, so that it hears of erasures."""
    for name, old in index.feeds.rules().items():
        if (new := rules.get(name)) and new.sites and not new.upstream:
            for site in set(old.sites) - set(new.sites):
                index.add_shares(name, index.feeds.studies_with_claims(name, new.node, site))


def _rules(local: LocalNode, project: str) -> dict[str, Rule]:
    below, rules = linked_below(local), {}
    for peer in all_peers(local):
        scope = peer.scope
        if peer.revoked or scope.project != project:
            continue
        if peer.side == "parent":
            rules[peer.name] = _parent_rule(local, peer)
        elif peer.erase:
            rules[peer.name] = Rule(peer.node)
        else:
            sites = sorted(below.get(peer.name, ())) if scope.own_studies else []
            everything = bool(project) and scope.selector is None
            rules[peer.name] = Rule(
                peer.node, sites, None, scope.selector, everything, peer.lazy, incarnations=peer.incarnations
            )
    return rules


def _parent_rule(local: LocalNode, parent: Peer) -> Rule:
    own = own_sites(local, parent.scope.project)
    # Two nodes must never each count the other as above it, whatever a parent says.
    upstream = [parent.node, *sorted(set(parent.above) - own_sites(local))]
    return Rule(
        parent.node,
        sorted(own) if parent.scope.own_studies is not False else [],
        only=_NO_NEW_STUDY if parent.leaving else parent.scope.selector,
        upstream=upstream,
        keepers=[] if parent.leaving else [node for node in upstream if node not in parent.retiring],
        incarnations={node: names for node, names in parent.incarnations.items() if node in upstream},
    )


def _peer(body: bytes) -> Peer:
    return msgspec.json.decode(body, type=Peer)
