"""The joining node's side of trust."""

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, Refused
from edgenode.settings.node import NodeSettings
from edgenode.sync.catalog import refusals
from edgenode.sync.client import Client, check_address
from edgenode.sync.courier import trips
from edgenode.sync.messages import PROTOCOL_VERSION, Join, Welcome
from edgenode.sync.trust import lineage, peers
from edgenode.sync.trust.handshake import said_in
from edgenode.sync.trust.invitations import check_scope, read_invitation
from edgenode.sync.trust.peers import Peer, Scope


async def join(local: LocalNode, text: str, scope: Scope, via: str = "", *, by_courier: bool = False) -> Peer:
    """Links this node to the inviter. With `scope.project`, the link carries that project's copies alone."""
    invitation = read_invitation(text)
    check_scope(local, scope)
    if invitation.node in peers.own_sites(local):
        raise BadCall(
            "This invitation is from {node}, which is this node or one below it.", node=invitation.node
        )
    name = f"{invitation.node}+{scope.project}" if scope.project else invitation.node
    # Derived rather than drawn, so that a join whose answer was lost can simply be run again.
    credential = local.secret(f"credential:{scope.project}:{invitation.secret}").hex()
    earlier = peers.find(local, name)
    if earlier and earlier.side == "child":
        raise BadCall(
            "A link named {name} leads to a node below this one, so it cannot be a parent.", name=name
        )
    if earlier and earlier.credential == credential:
        raise Refused("This invitation was used already: this node is linked to {name}.", name=name)

    address = check_address(via or invitation.address)
    peer = Peer(
        name,
        "parent",
        invitation.node,
        scope,
        address=address,
        pins=[invitation.pin],
        # Until it has answered, it may be a new machine that holds nothing of what its name once confirmed.
        incarnations={invitation.node: []},
        rejoined=earlier is not None,
    )
    origin = local.archive_for(scope.project).origin
    descent = lineage.sign(local.secret(f"signing:{scope.project}"), origin, invitation.node)
    role = "" if scope.project else local.config.get(NodeSettings).role
    request = Join(
        PROTOCOL_VERSION, invitation.secret, credential, role, descent, rejoining=earlier is not None
    )
    if by_courier:
        state = trips.Trips(
            joining=msgspec.json.encode(request), invitation_hash=peers.hashed(invitation.secret)
        )
    else:
        async with Client(local, peer) as client:
            welcome = await client.call("POST", "/v1/join", Welcome, request)
        scope = msgspec.structs.replace(scope, own_studies=welcome.own_studies)
        peer, state = msgspec.structs.replace(peer, scope=scope, **said_in(welcome)), trips.Trips()
    peer = msgspec.structs.replace(peer, credential=credential)
    with peers.private(local).write():
        peers.save(local, peer)
        trips.save(local, name, state)
        refusals.forget(local, name, "push")
        if not scope.project:
            lineage.announce(local, invitation.node, linked=True)
    peers.publish(local)
    return peer
