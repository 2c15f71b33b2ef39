"""Object transfer as the parent serves it."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing, suppress

from aiohttp import web

from edgenode.index.holdings import LAST_RANK
from edgenode.sync.messages import Objects
from edgenode.sync.objects import inventory
from edgenode.sync.objects.frames import FRAMES, Wants
from edgenode.sync.objects.segments import SEGMENTS, Joiner, Splitter
from edgenode.sync.request_context import (
    child_of,
    chunks_of,
    number_of,
    read,
    reply,
    reply_when_done,
    state_of,
    wait_of,
)
from edgenode.sync.tasks import Tasks
from edgenode.sync.tcp import Connection


async def wanted(request: web.Request) -> web.StreamResponse:
    last_rank, more = number_of(request, "rank", LAST_RANK), bool(number_of(request, "more", 0))
    receiver, wait = child_of(request).receiver, wait_of(request)
    return await reply_when_done(request, receiver.wants(wait, last_rank, more=more))


async def store(request: web.Request) -> web.StreamResponse:
    answer = {"whole": False}

    async def receive() -> dict[str, bool]:
        answer["whole"] = await _receive(request)
        return answer

    response = await reply_when_done(request, receive())
    if not answer["whole"]:
        response.force_close()
    return response


async def _receive(request: web.Request) -> bool:
    child, stream = child_of(request), number_of(request, "stream", 0)
    if not stream:
        return await child.receiver.receive(chunks_of(request))
    with closing(child.joiners.setdefault(stream, Joiner())) as joiner:
        async with Tasks() as tasks:
            reading = tasks.start(joiner.add(chunks_of(request)))
            is_whole = await tasks.result(tasks.start(child.receiver.receive(joiner.chunks())))
            if is_whole:
                await reading
            return is_whole


async def store_share(request: web.Request) -> web.Response:
    """Takes a further connection's share of a stream. It may get here before the first one does."""
    joiner = child_of(request).joiners.setdefault(number_of(request, "stream", 0), Joiner())
    await joiner.add(chunks_of(request))
    return reply(request, {})


async def fetch(request: web.Request) -> web.StreamResponse:
    child, wants, stream = child_of(request), await read(request, Wants), number_of(request, "stream", 0)
    child.sender.begin(wants)
    if child.download:
        child.download[1].abort()
    splitter = Splitter(child.sender.path, wants.connections, framed=bool(stream))
    child.download = stream, splitter
    async with aclosing(child.sender.frames()) as frames, Tasks() as tasks:
        tasks.start(splitter.deal(frames))
        tasks.start(splitter.watch())
        share = splitter.share(Connection(request.transport), announces=True)
        response = await tasks.result(tasks.start(_send(request, share, SEGMENTS if stream else FRAMES)))
    if splitter.is_done and child.download == (stream, splitter):
        child.download = None
    return response


async def fetch_share(request: web.Request) -> web.StreamResponse:
    """Sends a further connection's share of a stream, which is nothing if that has ended."""
    stream, splitter = child_of(request).download or (0, None)
    if not (stream and splitter and stream == number_of(request, "stream", 0)):
        return web.Response(content_type=SEGMENTS)
    return await _send(request, splitter.share(Connection(request.transport)), SEGMENTS)


async def _send(request: web.Request, chunks: AsyncGenerator[bytes], media_type: str) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": media_type})
    async with aclosing(chunks):
        with suppress(ConnectionError):  # a cut is no news on a bad link
            await response.prepare(request)
            async for chunk in chunks:
                await response.write(chunk)
                child_of(request).activity.count(sent=len(chunk))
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
    web.post("/v1/objects/share", store_share),
    web.get("/v1/objects/share", fetch_share, allow_head=False),
    web.post("/v1/objects/more", more),
    web.post("/v1/objects/lacking", lacking),
)
