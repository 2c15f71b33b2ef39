"""A peer's feed as a CouchDB database, for the replication protocol."""

from typing import Annotated

import msgspec
from aiohttp import web

from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound
from edgenode.sync.catalog_end import DATABASE, MAX_CHECKPOINT_BYTES, START, LocalCatalog
from edgenode.sync.messages import MAX_BATCH
from edgenode.sync.serving import host_of, number_of, read, reply, visitor_of, wait_of

_Batch = msgspec.Meta(max_length=MAX_BATCH)


class _Asked(msgspec.Struct):
    id: str


class _BulkGet(msgspec.Struct):
    docs: Annotated[list[_Asked], _Batch]


class _BulkDocs(msgspec.Struct):
    docs: Annotated[list[msgspec.Raw], _Batch]


def _catalog(request: web.Request) -> LocalCatalog:
    host = host_of(request)
    return LocalCatalog(host.site, host.signals, visitor_of(request).peer)


async def changes(request: web.Request) -> web.Response:
    limit = max(1, min(number_of(request, "limit", MAX_BATCH), MAX_BATCH))
    wait = wait_of(request) if request.query.get("feed") == "longpoll" else 0
    return reply(request, await _catalog(request).changes(request.query.get("since", START), limit, wait))


async def revs_diff(request: web.Request) -> web.Response:
    asked = await read(request, dict[str, list[str]])
    missing = await _catalog(request).missing({id_: revs[0] for id_, revs in asked.items() if revs})
    return reply(request, {id_: {"missing": asked[id_]} for id_ in missing})


async def bulk_get(request: web.Request) -> web.Response:
    asked = await read(request, _BulkGet)
    bodies = await _catalog(request).get({item.id: "" for item in asked.docs})
    results = [
        {"id": id_, "docs": [{"ok": body} if body else {"error": {"id": id_, "error": "not_found"}}]}
        for id_, body in bodies.items()
    ]
    return reply(request, {"results": results})


async def bulk_docs(request: web.Request) -> web.Response:
    refused = await _catalog(request).put((await read(request, _BulkDocs)).docs)
    return reply(
        request, [{"id": id_, "error": "forbidden", "reason": why} for id_, why in refused.items()], 201
    )


async def get_local(request: web.Request) -> web.Response:
    body = await _catalog(request).checkpoint(request.match_info["name"])
    if body is None:
        raise NotFound("missing")
    return reply(request, body)


async def put_local(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    await _catalog(request).set_checkpoint(name, await read(request, Json, MAX_CHECKPOINT_BYTES))
    return reply(request, {"ok": True, "id": f"_local/{name}", "rev": "0-1"}, 201)


ROUTES = (
    web.get(f"{DATABASE}/_changes", changes),
    web.post(f"{DATABASE}/_revs_diff", revs_diff),
    web.post(f"{DATABASE}/_bulk_get", bulk_get),
    web.post(f"{DATABASE}/_bulk_docs", bulk_docs),
    web.get(f"{DATABASE}/_local/{{name}}", get_local),
    web.put(f"{DATABASE}/_local/{{name}}", put_local),
)
