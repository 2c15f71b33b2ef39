"""One round of object transfer with a parent, in each direction. The child drives both.

While a stream runs, the receiver's new wants reach the sender on a second connection. So the link never
idles between batches, and what is more pressing overtakes without a reconnection.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import aclosing, closing
from typing import Any

from edgenode.archive.local_node import LocalNode
from edgenode.model.canonical import Json
from edgenode.settings.link import LinkSettings
from edgenode.sync.activity import Activity
from edgenode.sync.client import Client
from edgenode.sync.messages import POLL_SECONDS
from edgenode.sync.objects.frames import Distance, Wants
from edgenode.sync.objects.receiver import Receiver
from edgenode.sync.objects.segments import Joiner, Splitter
from edgenode.sync.objects.sender import Sender
from edgenode.sync.policy import Policy
from edgenode.sync.tasks import Tasks

# A quick link is worth a heartbeat every few seconds. Any other gets one in each long poll.
_QUICK_TRIP_SECONDS = 0.3
_QUICK_HEARTBEAT_SECONDS, _SLOW_HEARTBEAT_SECONDS = 3, 13
# For further connections to end by themselves, which keeps them open for the next stream.
_PARTING_SECONDS = 0.3


async def push(local: LocalNode, sender: Sender, client: Client, policy: Policy, activity: Activity) -> None:
    async def ask(more: bool) -> Wants:
        query = {"timeout": POLL_SECONDS * 1000, "rank": policy.last_rank, "more": int(more)}
        wants = await client.call(
            "GET", "/v1/objects/wanted", Wants, query=query, heartbeat=_heartbeat(local, client)
        )
        activity.postponed["push"] = wants.reasons
        activity.line_rate = wants.rate or activity.line_rate
        wants.distance = _distance(local, client)
        return wants

    async def store() -> bool:
        connections = local.config.get(LinkSettings).connections
        splitter = Splitter(sender.path, connections, framed="segments" in client.features)
        async with aclosing(sender.frames()) as frames:
            return await _store(client, splitter, policy.paced(frames))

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


async def _store(client: Client, splitter: Splitter, chunks: AsyncIterator[bytes]) -> bool:
    """Sends one stream, and returns whether the parent took all of it."""
    query = _new_stream(client)

    async def widen() -> None:
        await splitter.widened.wait()
        for _ in range(splitter.wanted - 1):
            tasks.start(client.call("POST", "/v1/objects/share", Json, splitter.share, query))

    async with Tasks() as tasks:
        helpers = tasks.start(widen()), tasks.start(splitter.watch())
        tasks.start(splitter.deal(chunks))
        # Deep buffers may hold the stream's end for minutes, so the parent must show that it still reads.
        call = client.call("POST", "/v1/objects/store", Json, splitter.share, query, _SLOW_HEARTBEAT_SECONDS)
        is_whole = bool((await tasks.result(tasks.start(call))).get("whole"))
        await _cancel(*helpers)
        if is_whole:
            await tasks.finish(_PARTING_SECONDS)
        return is_whole


async def pull(
    local: LocalNode, receiver: Receiver, client: Client, policy: Policy, activity: Activity
) -> None:
    async def ask(more: bool) -> Wants:
        wants = await receiver.wants(POLL_SECONDS, policy.last_rank, more=more)
        activity.postponed["pull"] = wants.reasons
        connections = local.config.get(LinkSettings).connections
        distance = _distance(local, client)
        return Wants(
            wants.objects, wants.reranked, distance=distance, rate=wants.rate, connections=connections
        )

    async def keep_asking() -> None:
        while True:
            wants = await ask(more=True)
            if wants.objects or wants.reranked or "rate" in client.features:
                await client.call("POST", "/v1/objects/more", Json, wants)

    async def add_share() -> None:
        async with client.stream("GET", "/v1/objects/share", query=query) as chunks:
            await joiner.add(chunks)

    def widen(count: int) -> None:
        shares.extend(tasks.start(add_share()) for _ in range(count - 1 - len(shares)))

    wants = await ask(more=False)
    if not wants.objects:
        return
    query, joiner = _new_stream(client), Joiner(widen)
    shares: list[asyncio.Task[None]] = []
    async with client.stream("POST", "/v1/objects/fetch", wants, query) as frames, Tasks() as tasks:
        asking = tasks.start(keep_asking())
        if query:
            tasks.start(joiner.add(frames))
            frames = joiner.chunks()
        with closing(joiner):
            is_whole = await tasks.result(tasks.start(receiver.receive(policy.paced(frames))))
        await _cancel(asking)
        if is_whole:
            await tasks.finish(_PARTING_SECONDS)


def _new_stream(client: Client) -> dict[str, int]:
    """The query that asks for a stream in segments, if the parent knows those."""
    return {"stream": 1 + secrets.randbelow(1 << 31)} if "segments" in client.features else {}


def _heartbeat(local: LocalNode, client: Client) -> int:
    is_quick = client.round_trip < _QUICK_TRIP_SECONDS and _distance(local, client) != "metered"
    return _QUICK_HEARTBEAT_SECONDS if is_quick else _SLOW_HEARTBEAT_SECONDS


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
