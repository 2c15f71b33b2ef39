"""The records of a bundle, and the keys that encrypt them."""

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import Digest, StudyKey
from edgenode.sync.catalog.endpoints import LocalCatalog
from edgenode.sync.courier.bundle import Channel
from edgenode.sync.fleet.reports import Report
from edgenode.sync.messages import Hello, Welcome
from edgenode.sync.objects.frames import Size
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

CHECKPOINT = "courier"


class Manifest(msgspec.Struct):
    number: int
    since: str
    reached: list[str]
    """Sequences of the receiver's feed up to which the sender has everything."""
    seen: int
    hello: Hello | None = None
    welcome: Welcome | None = None
    health: Report | None = None


class Documents(msgspec.Struct):
    docs: list[msgspec.Raw]
    withdrawn: list[StudyKey] = []


class Object(msgspec.Struct):
    study: StudyKey
    digest: Digest
    packed: bool
    size: Size


def channels(local: LocalNode, peer: Peer) -> tuple[Channel, Channel]:
    """The outward and inward channels.

    Their secret is the hash of the child's credential, which both ends have.
    """
    if peer.side == "parent":
        secret = peers.hashed(peer.credential)
        return Channel(secret, "up"), Channel(secret, "down")
    secret = peers.private(local).rows("SELECT credential_hash FROM peers WHERE name = ?", (peer.name,))[0][0]
    return Channel(secret, "down"), Channel(secret, "up")


def joining_channel(invitation_hash: str) -> Channel:
    return Channel(invitation_hash, "join")


async def recorded(catalog: LocalCatalog, checkpoint: str) -> list[str]:
    """The sequences in one of this end's checkpoints, newest first."""
    history = (await catalog.checkpoint(checkpoint) or {}).get("history")
    marks = history if isinstance(history, list) else []
    return [str(mark.get("recorded_seq")) for mark in marks if isinstance(mark, dict)]


async def reached(catalog: LocalCatalog) -> list[str]:
    """How far we have the peer's feed, by drive or by the link."""
    inward = "pull" if catalog.peer.side == "parent" else "push"
    return await recorded(catalog, CHECKPOINT) + await recorded(catalog, inward)
