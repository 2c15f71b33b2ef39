"""One round of object transfer with a parent, in each direction. The child drives both."""

from contextlib import aclosing

from edgenode.archive.site import Site
from edgenode.model.canonical import Json
from edgenode.sync.activity import Activity
from edgenode.sync.client import Client
from edgenode.sync.frames import Wants
from edgenode.sync.messages import POLL_SECONDS
from edgenode.sync.peers import Peer
from edgenode.sync.policy import Policy
from edgenode.sync.receiver import Receiver
from edgenode.sync.sender import send


async def push(site: Site, peer: Peer, client: Client, policy: Policy, activity: Activity) -> None:
    query = {"timeout": POLL_SECONDS * 1000, "rank": policy.last_rank}
    wants = await client.call("GET", "/v1/objects/wanted", Wants, query=query)
    activity.postponed["push"] = wants.postponed
    if wants.objects:
        async with aclosing(send(site, peer, wants.objects)) as frames:
            await client.call("POST", "/v1/objects/store", Json, policy.paced(frames))


async def pull(receiver: Receiver, client: Client, policy: Policy, activity: Activity) -> None:
    wants = await receiver.wants(POLL_SECONDS, policy.last_rank)
    activity.postponed["pull"] = wants.postponed
    if wants.objects:
        async with client.stream("POST", "/v1/objects/fetch", Wants(wants.objects)) as frames:
            await receiver.receive(policy.paced(frames))
