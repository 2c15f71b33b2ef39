"""Records which nodes are below which peer.

A node's name gives access to its studies, so a claim to a name needs proof. Each node has a signing key, and
signs "I am a child of P". A name belongs to the key that it first came with; a second route to it is believed
only with that key's signature.
"""

from collections.abc import Collection, Sequence
from typing import Annotated

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import NODE_NAME
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

NodeName = Annotated[str, msgspec.Meta(pattern=rf"\A{NODE_NAME}\Z")]


class Descent(msgspec.Struct, frozen=True):
    """A node's signed statement that it is a child of `parent`."""

    node: NodeName
    parent: NodeName
    key: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]
    signature: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{128}\Z")]


def sign(secret: bytes, node: str, parent: str) -> Descent:
    key = Ed25519PrivateKey.from_private_bytes(secret)
    return Descent(
        node, parent, key.public_key().public_bytes_raw().hex(), key.sign(_text(node, parent)).hex()
    )


def is_signed(descent: Descent) -> bool:
    try:
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(descent.key))
        key.verify(bytes.fromhex(descent.signature), _text(descent.node, descent.parent))
    except (InvalidSignature, ValueError):
        return False
    return True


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
    if not waiting:
        return {}
    refused, changed = {}, False
    with database.write():
        accepted = peers.nodes_below(local, peer.name)
        while reachable := [claim for claim in waiting if claim.parent in accepted]:
            waiting = [claim for claim in waiting if claim.parent not in accepted]
            for claim in reachable:
                if reason := refusal_reason(local, peer.name, claim):
                    refused[claim.node] = reason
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


def disown(local: LocalNode, nodes: Collection[str]) -> None:
    """Drops a child's claims to names that a parent knows as other nodes."""
    sql = "DELETE FROM below WHERE node = ? AND parent NOT IN (?, '')"
    if sum(peers.private(local).execute(sql, (node, local.name)) for node in nodes):
        peers.publish(local)


def _text(node: str, parent: str) -> bytes:
    return f"edgenode descent 1\n{node}\n{parent}".encode()
