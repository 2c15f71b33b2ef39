"""Orders over HTTP, for a clinic's or a hub's own information system."""

import asyncio

import msgspec
from aiohttp import web

from edgenode.clinical import orders
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.web.context import audited, caller_of, local_node_of

MAX_LISTED = 10_000


async def create(request: web.Request) -> web.Response:
    try:
        given = msgspec.json.decode((await request.read()).removeprefix(b"\xef\xbb\xbf"), type=Json)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise BadCall("The body must be one JSON object, in UTF-8.") from None
    site, author = str(given.pop("site", None) or ""), caller_of(request).actor
    order = await asyncio.to_thread(
        orders.create, local_node_of(request).archive, given, site=site, author=author
    )
    await audited(request, "store", studies=[order.study], detail="order")
    return web.json_response(order.as_json(), status=201)


async def listing(request: web.Request) -> web.Response:
    found = await asyncio.to_thread(
        orders.listing,
        local_node_of(request).archive,
        site=request.query.get("site", ""),
        open_only=request.query.get("all") != "true",
        limit=MAX_LISTED,
    )
    await audited(request, "search", detail="orders")
    return web.json_response([order.as_json() for order in found])


async def cancel(request: web.Request) -> web.Response:
    archive = local_node_of(request).archive
    order = await asyncio.to_thread(orders.get, archive, request.match_info["name"])
    order = await asyncio.to_thread(orders.cancel, archive, order, author=caller_of(request).actor)
    await audited(request, "correct", studies=[order.study], detail="order cancelled")
    return web.json_response(order.as_json())


VIEW_ROUTES = [web.get("/api/orders", listing)]
STORE_ROUTES = [web.post("/api/orders", create), web.delete("/api/orders/{name}", cancel)]
