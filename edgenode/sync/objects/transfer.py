"""One round of object transfer with a parent, in each direction. The child drives both.

While a stream runs, the receiver's new wants reach the sender on a second connection. So the link never
idles between batches, and what is more pressing overtakes without a reconnection.
"""

import asyncio
from typing import Any

from edgenode.archive.local_node import LocalNode
from edgenode.model.canonical import Json
from edgenode.settings.link import LinkSettings
from edgenode.sync.activity import Activity
from edgenode.sync.client import Client
from edgenode.sync.messages import POLL_SECONDS
from edgenode.sync.objects.frames import Distance, Wants
from edgenode.sync.objects.receiver import Receiver
from edgenode.sync.objects.sender import Sender
from edgenode.sync.policy import Policy


async def push(local: LocalNode, sender: Sender, client: Client, policy: Policy, activity: Activity) -> None:
    async def ask(more: bool) -> Wants:
        query = {"timeout": POLL_SECONDS * 1000, "rank": policy.last_rank, "more": int(more)}
        wants = await client.call("GET", "/v1/objects/wanted", Wants, query=query)
        activity.postponed["push"] = wants.reasons
        wants.distance = _distance(local, client)
        return wants

    async def store() -> bool:
        # After a cut, aiohttp's own task may still be inside the generator, so closing it is left to asyncio.
        answer = await client.call("POST", "/v1/objects/store", Json, policy.paced(sender.frames()))
        return bool(answer.get("whole"))

    sender.begin(await ask(more=False))
    storing: asyncio.Task[bool] | None = None
    asking: asyncio.Task[Wants] | None = None
    try:
        while sender.has_work or storing or asking:
            # The stream starts first, to get the connection that has just become free.
            storing = storing or (asyncio.create_task(store()) if sender.has_work else None)
            asking = asking or asyncio.create_task(ask(more=True))
            await asyncio.wait(
                [task for task in (storing, asking) if task], return_when=asyncio.FIRST_COMPLETED
            )
            if storing and storing.done():
                if not storing.result():
                    return
                storing = None
            if asking.done():
                sender.add(asking.result())
                asking = None
    finally:
        await _cancel(storing, asking)


async def pull(
    local: LocalNode, receiver: Receiver, client: Client, policy: Policy, activity: Activity
) -> None:
    async def ask(more: bool) -> Wants:
        wants = await receiver.wants(POLL_SECONDS, policy.last_rank, more=more)
        activity.postponed["pull"] = wants.reasons
        return Wants(wants.objects, wants.reranked, distance=_distance(local, client))

    async def keep_asking() -> None:
        while True:
            wants = await ask(more=True)
            if wants.objects or wants.reranked:
                await client.call("POST", "/v1/objects/more", Json, wants)

    wants = await ask(more=False)
    if wants.objects:
        async with client.stream("POST", "/v1/objects/fetch", wants) as frames:
            tasks = (
                asyncio.create_task(receiver.receive(policy.paced(frames))),
                asyncio.create_task(keep_asking()),
            )
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                await _cancel(*tasks)


def _distance(local: LocalNode, client: Client) -> Distance:
    settings = local.config.get(LinkSettings)
    if settings.monthly_budget_mb:
        return "metered"
    return "near" if client.is_near and not settings.max_kbit_per_second else "far"


async def _cancel(*tasks: "asyncio.Task[Any] | None") -> None:
    running = [task for task in tasks if task]
    for task in running:
        task.cancel()
    await asyncio.gather(*running, return_exceptions=True)
