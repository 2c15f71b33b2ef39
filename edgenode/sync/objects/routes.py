"""Object transfer as the parent serves it."""

import asyncio
from contextlib import aclosing, suppress

from aiohttp import web

from edgenode.index.holdings import LAST_RANK
from edgenode.sync.client import keep_buffer_short
from edgenode.sync.messages import Objects
from edgenode.sync.objects import inventory
from edgenode.sync.objects.frames import FRAMES, Wants
from edgenode.sync.request_context import child_of, chunks_of, number_of, read, reply, state_of, wait_of


async def wanted(request: web.Request) -> web.Response:
    last_rank, more = number_of(request, "rank", LAST_RANK), bool(number_of(request, "more", 0))
    return reply(request, await child_of(request).receiver.wants(wait_of(request), last_rank, more=more))


async def store(request: web.Request) -> web.Response:
    is_whole = await child_of(request).receiver.receive(chunks_of(request))
    response = reply(request, {"whole": is_whole})
    if not is_whole:
        response.force_close()
    return response


async def fetch(request: web.Request) -> web.StreamResponse:
    child, wants = child_of(request), await read(request, Wants)
    response = web.StreamResponse(headers={"Content-Type": FRAMES})
    child.sender.begin(wants)
    if request.transport:
        keep_buffer_short(request.transport)
    async with aclosing(child.sender.frames()) as frames:
        with suppress(ConnectionError):  # a cut is no news on a bad link
            await response.prepare(request)
            async for chunk in frames:
                await response.write(chunk)
                child.activity.count(sent=len(chunk))
    return response


async def more(request: web.Request) -> web.Response:
    child_of(request).sender.add(await read(request, Wants))
    return reply(request, {})


async def lacking(request: web.Request) -> web.Response:
    local, peer, asked = state_of(request).local, child_of(request).peer, await read(request, Objects)
    return reply(request, await asyncio.to_thread(inventory.lacking, local, peer, asked))


async def ping(request: web.Request) -> web.Response:
    return reply(request, {})


ROUTES = (
    web.get("/v1/ping", ping),
    web.get("/v1/objects/wanted", wanted),
    web.post("/v1/objects/store", store),
    web.post("/v1/objects/fetch", fetch),
    web.post("/v1/objects/more", more),
    web.post("/v1/objects/lacking", lacking),
)
