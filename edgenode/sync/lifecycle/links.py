"""Replaces a peer, moves this node to another parent, and has a reader erase what it holds."""

import asyncio
from collections.abc import Awaitable, Callable
from itertools import islice

import msgspec

from edgenode.archive.cache import recall
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall
from edgenode.model.message import message
from edgenode.model.plan import Plan
from edgenode.sync.custody import Caller
from edgenode.sync.trust import invitations, join, lineage, peers
from edgenode.sync.trust.peers import Peer

# Recalled images need space here until the new parent has them.
_RECALLED_AT_ONCE = 10


def only_through(local: LocalNode, peer: Peer) -> dict[str, int]:
    """By study, how many images this node can reach through one link alone."""
    index = local.archive.index
    index.catch_up()
    reached = {
        name: set(rule.upstream or (rule.node, *rule.sites)) for name, rule in index.feeds.rules().items()
    }
    theirs = reached.pop(peer.name, set())
    # A reader's copy does not count, since its scope may change.
    lasting = [nodes for name, nodes in reached.items() if peers.named(local, name).scope.own_studies]
    return index.objects.depending_on(theirs, {local.name}.union(*lasting))


def plan_revocation(local: LocalNode, name: str) -> Plan:
    at_risk = only_through(local, peers.named(local, name))
    return Plan(
        [message("Studies with images that only it could give back: {count}.", count=len(at_risk))], at_risk
    )


def plan_replacement(local: LocalNode, name: str) -> Plan:
    peer = peers.named(local, name)
    if peer.side == "parent":
        first = message(
            "This node joins the new {name}, and sends it all that it holds, again.", name=peer.name
        )
    else:
        first = message(
            "The old {name} is shut out. You get an invitation for the new one, with the same scope. Once it "
            "has joined, it receives its studies from here.",
            name=peer.name,
        )
    at_risk = only_through(local, peer)
    return Plan(
        [
            first,
            message("No copy at the old {name} counts any more.", name=peer.name),
            message("Studies with images that only it could give back: {count}.", count=len(at_risk)),
        ],
        at_risk,
    )


def replace_child(local: LocalNode, name: str) -> str:
    """Shuts the old machine out, and returns the invitation for the new one."""
    child = peers.named(local, name)
    if child.side != "child" or child.role == peers.COUCHDB_CLIENT:
        raise BadCall("To replace {name}, give the invitation that the new machine printed.", name=child.name)
    invitation = invitations.invite(local, child.name, child.scope)
    peers.update(local, child.name, revoked=True)
    return invitation


async def replace_parent(local: LocalNode, name: str, invitation: str, via: str = "") -> Peer:
    old = _parent(local, name)
    if (inviter := invitations.read_invitation(invitation).node) != old.node:
        raise BadCall(
            "This invitation is from {inviter}, not from {name}. Move instead.", inviter=inviter, name=name
        )
    return await join.join(local, invitation, msgspec.structs.replace(old.scope, own_studies=None), via)


def plan_move(local: LocalNode, name: str) -> Plan:
    old = _parent(local, name)
    at_risk = only_through(local, old)
    return Plan(
        [
            message(
                "This node joins the new hub, and sends it its studies, with their reports and corrections."
            ),
            message("{name} gets no new study from now on. It keeps those that it has.", name=old.name),
            message(
                "The link to {name} ends by itself once nothing is only there. If {name} is gone for good, "
                "revoke it.",
                name=old.name,
            ),
            message(
                "Studies to fetch back first, unless the new hub can reach them: {count}.", count=len(at_risk)
            ),
        ],
        at_risk,
    )


async def move(local: LocalNode, name: str, invitation: str, via: str = "") -> Peer:
    """Joins the new parent, and begins to leave the old one. Its link then calls `finish_move`."""
    old = _parent(local, name)
    if old.scope.project or invitations.read_invitation(invitation).node == old.node:
        raise BadCall("Give an invitation from another hub. For a new {name}, replace it instead.", name=name)
    new = await join.join(local, invitation, msgspec.structs.replace(old.scope, own_studies=None), via)
    lineage.announce(local, old.node, linked=False)
    peers.update(local, old.name, leaving=True)
    return new


async def finish_move(
    local: LocalNode, old: Peer, client: Caller, compare: Callable[[], Awaitable[int]]
) -> bool:
    """Fetches some of what is only at the old parent. Once nothing is, ends the link and returns True."""
    if not await asyncio.to_thread(only_through, local, old):
        await compare()  # its last reports and corrections
    if at_risk := await asyncio.to_thread(only_through, local, old):
        for key in islice(at_risk, _RECALLED_AT_ONCE):
            await asyncio.to_thread(recall.request_study, local.archive, key)
        return False
    if old.upgraded:
        await client.call("POST", "/v1/leave", dict)
    await asyncio.to_thread(invitations.revoke, local, old.name)
    return True


def plan_erasure(local: LocalNode, name: str) -> Plan:
    reader = _reader(local, name)
    count = len(local.archive_for(reader.scope.project).index.feeds.studies(reader.name))
    return Plan(
        [
            message("{name} can read nothing here from now on.", name=reader.name),
            message(
                "When it next connects, it hands in any reports that it has not sent, erases the studies "
                "that "
                "it got from here ({count}), and the link ends.",
                count=count,
            ),
            message("What was exported from it, or sent on to a workstation, is not erased."),
        ]
    )


def erase_reader(local: LocalNode, name: str) -> None:
    peers.update(local, _reader(local, name).name, erase="asked")


def _parent(local: LocalNode, name: str) -> Peer:
    peer = peers.named(local, name)
    if peer.side != "parent":
        raise BadCall("{name} is below this node. Do this there.", name=peer.name)
    return peer


def _reader(local: LocalNode, name: str) -> Peer:
    peer = peers.named(local, name)
    if peer.revoked:
        raise BadCall("{name} is revoked already, so it cannot be told anything.", name=peer.name)
    if peer.side != "child" or peer.scope.own_studies or peer.role == peers.COUCHDB_CLIENT:
        raise BadCall(
            "Only a node that merely reads can be told to erase. Revoke {name} instead.", name=peer.name
        )
    return peer
