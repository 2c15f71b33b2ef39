"""Records which nodes are below which peer.

A node's name gives access to its studies, so a claim to a name needs proof. Each node has a signing key, and
signs "I am a child of P". A name belongs to the key that it first came with; a second route to it is believed
only with that key's signature.
"""

import time
from collections.abc import Collection, Sequence
from typing import Annotated

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model import signing
from edgenode.model.canonical import MAX_SAFE_INTEGER
from edgenode.model.documents import NODE_NAME
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

NodeName = Annotated[str, msgspec.Meta(pattern=rf"\A{NODE_NAME}\Z")]


_Key = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]
_Signature = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{128}\Z")]


class Descent(msgspec.Struct, frozen=True):
    """A node's signed statement that it is a child of `parent`."""

    node: NodeName
    parent: NodeName
    key: _Key
    signature: _Signature


class Membership(msgspec.Struct, frozen=True):
    """A node's signed statement that it has left `parent`, or is back. The highest `turn` counts."""

    node: NodeName
    parent: NodeName
    key: _Key
    turn: Annotated[int, msgspec.Meta(ge=0, le=MAX_SAFE_INTEGER)]
    linked: bool
    signature: _Signature


def sign(secret: bytes, node: str, parent: str) -> Descent:
    return Descent(node, parent, *signing.sign(secret, _text(node, parent)))


def is_signed(descent: Descent) -> bool:
    return signing.is_valid(descent.key, descent.signature, _text(descent.node, descent.parent))


def descents(local: LocalNode) -> list[Descent]:
    """What this node tells its parents of the nodes below it."""
    sql = "SELECT DISTINCT node, parent, key, signature FROM below WHERE signature IS NOT NULL ORDER BY 1, 2"
    return [Descent(*row) for row in peers.private(local).rows(sql)]


def record(local: LocalNode, peer: str, descent: Descent) -> None:
    values = (descent.node, peer, descent.parent, descent.key, descent.signature)
    peers.private(local).execute("REPLACE INTO below VALUES (?, ?, ?, ?, ?)", values)


def grant(local: LocalNode, peer: str, node: str) -> None:
    """Puts a node below a peer because an administrator says so, with no signature."""
    peers.private(local).execute("REPLACE INTO below VALUES (?, ?, '', NULL, NULL)", (node, peer))


def refusal_reason(
    local: LocalNode, peer: str, descent: Descent, *, invited_by_name: bool = False
) -> Message:
    """Why this node cannot be below this peer, if it cannot."""
    if not is_signed(descent):
        return message("The signature of {name} is not valid.", name=descent.node)
    taken = message("The name {name} belongs to another node of this network.", name=descent.node)
    if descent.node == local.name or descent.node in peers.nodes_above(local):
        return taken
    known = peers.private(local).rows("SELECT peer, key FROM below WHERE node = ?", (descent.node,))
    if known:
        # Whoever already answers for a node may give it a new key, as when its PC is replaced.
        return NO_MESSAGE if any(row["peer"] == peer or row["key"] == descent.key for row in known) else taken
    is_used = not invited_by_name and local.archive.index.studies.mentions_node(descent.node)
    return taken if is_used else NO_MESSAGE


def accept_descents(local: LocalNode, peer: Peer, claims: Sequence[Descent]) -> dict[str, Message]:
    """Records the claims of a child that hold, and returns the reason for each node that it refuses."""
    database = peers.private(local)
    sql = "SELECT node, parent, key, signature FROM below WHERE peer = ?"
    recorded = {Descent(*row) for row in database.rows(sql, (peer.name,))}
    waiting = [claim for claim in claims if claim not in recorded]
    if not (waiting or database.one("SELECT 1 FROM contested WHERE peer = ?", (peer.name,))):
        return {}
    refused, changed = {}, False
    with database.write() as db:
        db.execute("DELETE FROM contested WHERE peer = ?", (peer.name,))
        accepted = peers.nodes_below(local, peer.name)
        while reachable := [claim for claim in waiting if claim.parent in accepted]:
            waiting = [claim for claim in waiting if claim.parent not in accepted]
            for claim in reachable:
                if reason := refusal_reason(local, peer.name, claim):
                    refused[claim.node] = reason
                    db.execute("REPLACE INTO contested VALUES (?, ?, ?)", (peer.name, claim.node, claim.key))
                else:
                    record(local, peer.name, claim)
                    accepted.add(claim.node)
                    changed = True
    if changed:
        peers.publish(local)
    return refused | {
        claim.node: message("{name} is not below {peer}.", name=claim.parent, peer=peer.node)
        for claim in waiting
    }


def settled_claims(local: LocalNode) -> set[tuple[str, str]]:
    """Child and node of each refused claim that would hold now. That child must say hello again.

    A clinic with a new computer may be heard of through its new hub before the old one vouches for its key.
    """
    sql = """SELECT peer, node FROM contested c
             WHERE EXISTS (SELECT 1 FROM below WHERE node = c.node AND (key = c.key OR peer = c.peer))"""
    return {(row[0], row[1]) for row in peers.private(local).rows(sql)}


def disown(local: LocalNode, nodes: Collection[str]) -> None:
    """Drops a child's claims to names that a parent knows as other nodes."""
    sql = "DELETE FROM below WHERE node = ? AND parent NOT IN (?, '')"
    if sum(peers.private(local).execute(sql, (node, local.name)) for node in nodes):
        peers.publish(local)


def keys_of(local: LocalNode, node: str) -> set[str]:
    """The keys that this node has been shown for a name."""
    rows = peers.private(local).rows("SELECT key FROM below WHERE node = ? AND key IS NOT NULL", (node,))
    return {row[0] for row in rows} | {
        peer.key for peer in peers.parents(local) if peer.node == node and peer.key
    }


def memberships(local: LocalNode) -> list[Membership]:
    rows = peers.private(local).rows("SELECT * FROM memberships ORDER BY 1, 2, 3")
    return [msgspec.convert(dict(row), Membership, strict=False) for row in rows]


def announce(local: LocalNode, parent: str, *, linked: bool) -> None:
    """Signs that this node has left a parent, or is back. The nodes above then route its studies to match."""
    earlier = [one for one in memberships(local) if (one.node, one.parent) == (local.name, parent)]
    if earlier or not linked:
        # The time only helps a node that was restored, and has forgotten its later turns.
        turn = max([int(time.time()), *(one.turn + 1 for one in earlier)])
        key, signature = signing.sign(
            local.secret("signing:"), _membership_text(local.name, parent, turn, linked)
        )
        _save(local, Membership(local.name, parent, key, turn, linked, signature))


def accept_moves(local: LocalNode, peer: Peer, revoked: Collection[str], said: Sequence[Membership]) -> None:
    """Records which nodes a child no longer links, and what the nodes below it say of their own moves."""
    database, known = peers.private(local), set(memberships(local))
    before = {row[0] for row in database.rows("SELECT node FROM revoked_below WHERE peer = ?", (peer.name,))}
    new = [one for one in said if one not in known and _is_authentic(local, one)]
    with database.write() as db:
        changed = sum(_save(local, one) for one in new)
        if before != set(revoked):
            db.execute("DELETE FROM revoked_below WHERE peer = ?", (peer.name,))
            db.executemany(
                "INSERT INTO revoked_below VALUES (?, ?)", [(peer.name, one) for one in set(revoked)]
            )
    if changed or before != set(revoked):
        peers.publish(local)


def _is_authentic(local: LocalNode, one: Membership) -> bool:
    text = _membership_text(one.node, one.parent, one.turn, one.linked)
    return one.key in keys_of(local, one.node) and signing.is_valid(one.key, one.signature, text)


def _save(local: LocalNode, one: Membership) -> int:
    return peers.private(local).execute(
        """INSERT INTO memberships VALUES (?1, ?2, ?3, ?4, ?5, ?6)
           ON CONFLICT DO UPDATE SET turn = ?4, linked = ?5, signature = ?6 WHERE ?4 > turn""",
        msgspec.structs.astuple(one),
    )


def _membership_text(node: str, parent: str, turn: int, linked: bool) -> bytes:
    return f"edgenode membership 1\n{node}\n{parent}\n{turn}\n{int(linked)}".encode()


def _text(node: str, parent: str) -> bytes:
    return f"edgenode descent 1\n{node}\n{parent}".encode()
