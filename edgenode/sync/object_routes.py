"""Object transfer as the parent serves it."""

from contextlib import aclosing

from aiohttp import web

from edgenode.index.holdings import LAST_RANK
from edgenode.sync.frames import FRAMES, Wants
from edgenode.sync.sender import send
from edgenode.sync.serving import chunks_of, host_of, number_of, read, reply, visitor_of, wait_of


async def wanted(request: web.Request) -> web.Response:
    receiver = visitor_of(request).receiver
    return reply(request, await receiver.wants(wait_of(request), number_of(request, "rank", LAST_RANK)))


async def store(request: web.Request) -> web.Response:
    is_whole = await visitor_of(request).receiver.receive(chunks_of(request))
    response = reply(request, {"whole": is_whole})
    if not is_whole:
        response.force_close()
    return response


async def fetch(request: web.Request) -> web.StreamResponse:
    visitor, wants = visitor_of(request), await read(request, Wants)
    response = web.StreamResponse(headers={"Content-Type": FRAMES})
    await response.prepare(request)
    async with aclosing(send(host_of(request).site, visitor.peer, wants.objects)) as frames:
        async for chunk in frames:
            await response.write(chunk)
            visitor.activity.count(sent=len(chunk))
    return response


ROUTES = (
    web.get("/v1/objects/wanted", wanted),
    web.post("/v1/objects/store", store),
    web.post("/v1/objects/fetch", fetch),
)
