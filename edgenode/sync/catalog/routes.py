"""Serves a peer's feed as a CouchDB database, to other edgenodes and to third-party CouchDB clients.

Every document passes through `LocalCatalog`, which knows nothing outside the feed.
"""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncIterator, Sequence
from typing import Annotated, Any
from urllib.parse import parse_qsl

import msgspec
from aiohttp import web

from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall, NotFound, Refused
from edgenode.model.message import Message, message
from edgenode.sync import messages
from edgenode.sync.catalog import couchdb_changes
from edgenode.sync.catalog.admission import id_in
from edgenode.sync.catalog.endpoints import DATABASE, MAX_CHECKPOINT_BYTES, START, LocalCatalog
from edgenode.sync.messages import JSON, MAX_BATCH
from edgenode.sync.request_context import (
    child_of,
    chunks_of,
    is_edgenode,
    number_of,
    read,
    reply,
    state_of,
    wait_of,
)
from edgenode.sync.trust import peers

IMMUTABLE = message("Documents are never edited or deleted. Write a new document instead.")
# A replicator gives up if this changes under it. CouchDB long answered "0" too.
_START_TIME = "0"
# CouchDB's own word, which programs read and people do not.
_MISSING = Message("missing")
_LOCAL_REVISION = "0-1"
_MAX_LOGIN_BYTES = 1024
_Batch = msgspec.Meta(max_length=MAX_BATCH)


class _Asked(msgspec.Struct):
    id: str
    rev: str | None = None


class _BulkGet(msgspec.Struct):
    docs: Annotated[list[_Asked], _Batch]


class _BulkDocs(msgspec.Struct):
    docs: Annotated[list[msgspec.Raw], _Batch]
    new_edits: bool = True


def _catalog(request: web.Request) -> LocalCatalog:
    server = state_of(request)
    return LocalCatalog(server.local, server.events, child_of(request).peer)


async def welcome(request: web.Request) -> web.Response:
    return reply(request, {"couchdb": "Welcome", "vendor": {"name": "edgenode"}})


async def open_session(request: web.Request) -> web.Response:
    """Answers CouchDB's login. The cookie is the credential itself, so revoking one ends the other."""
    data = b""
    async for chunk in chunks_of(request):
        if len(data := data + chunk) > _MAX_LOGIN_BYTES:
            raise BadCall("A login is a name and a password.")
    if request.content_type == JSON:
        form = messages.decode(data, JSON, dict[str, str])
    else:
        form = dict(parse_qsl(data.decode(errors="replace")))
    credential = form.get("password", "")
    peer = peers.with_credential(state_of(request).local, credential)
    if not peer or peer.revoked:
        raise web.HTTPUnauthorized(text="Name or password is incorrect.")
    response = reply(request, {"ok": True, "name": peer.name, "roles": []})
    response.set_cookie("AuthSession", credential, secure=True, httponly=True, samesite="Strict")
    return response


async def session(request: web.Request) -> web.Response:
    return reply(request, {"ok": True, "userCtx": {"name": child_of(request).peer.name, "roles": []}})


async def database(request: web.Request) -> web.Response:
    catalog = _catalog(request)
    await asyncio.to_thread(catalog.archive.try_catch_up_index)
    facts = {"db_name": DATABASE[1:], "update_seq": catalog.newest(), "instance_start_time": _START_TIME}
    return reply(request, facts)


async def ensure_full_commit(request: web.Request) -> web.Response:
    """Answers at once: every write is on disk before it is acknowledged."""
    return reply(request, {"ok": True, "instance_start_time": _START_TIME}, 201)


async def changes(request: web.Request) -> web.StreamResponse:
    if not is_edgenode(request):
        return await couchdb_changes.answer(request, _catalog(request))
    limit = max(1, min(number_of(request, "limit", MAX_BATCH), MAX_BATCH))
    wait = wait_of(request) if request.query.get("feed") == "longpoll" else 0
    return reply(request, await _catalog(request).changes(request.query.get("since", START), limit, wait))


async def urgent_changes(request: web.Request) -> web.Response:
    since, after = (request.query.get(name, START) for name in ("since", "after"))
    return reply(request, await _catalog(request).urgent_changes(since, after, wait_of(request)))


async def revs_diff(request: web.Request) -> web.Response:
    """Lists the missing revisions.

    One outside the feed counts as missing, so as not to reveal that it exists.
    """
    asked, catalog = await read(request, dict[str, list[str]]), _catalog(request)
    await asyncio.to_thread(catalog.archive.try_catch_up_index)
    known = await asyncio.to_thread(catalog.revisions, list(asked))
    lacking = {id_: [rev for rev in revs if rev != known.get(id_)] for id_, revs in asked.items()}
    return reply(request, {id_: {"missing": revs} for id_, revs in lacking.items() if revs})


async def bulk_get(request: web.Request) -> web.StreamResponse:
    asked = (await read(request, _BulkGet)).docs
    if is_edgenode(request):  # it asks again for what does not fit into one answer
        bodies = await _catalog(request).get({item.id: "" for item in asked})
        return reply(request, {"results": [_result(_Asked(id_), body) for id_, body in bodies.items()]})
    response = web.StreamResponse(headers={"Content-Type": JSON})
    before = b'{"results":['
    async for item, document in _documents(request, asked):
        await response.prepare(request)
        await response.write(before + msgspec.json.encode(_result(item, document)))
        before = b",\n"
    await response.prepare(request)
    await response.write_eof(b"]}" if asked else before + b"]}")
    return response


async def get_document(request: web.Request) -> web.Response:
    id_, open_revs = request.match_info["id"], request.query.get("open_revs")
    revisions: Sequence[str | None] = [request.query.get("rev")]
    if open_revs not in (None, "all"):
        revisions = messages.decode(str(open_revs).encode(), JSON, list[str])
    found = [
        pair async for pair in _documents(request, [_Asked(id_, rev) for rev in dict.fromkeys(revisions)])
    ]
    if open_revs in (None, "all") and not found[0][1]:
        raise NotFound(_MISSING)
    if open_revs is None:
        return reply(request, found[0][1])
    if "multipart/mixed" not in request.headers.get("Accept", ""):
        return reply(request, [{"ok": body} if body else {"missing": item.rev} for item, body in found])
    boundary = secrets.token_hex(16)
    parts = [
        f"--{boundary}\r\nContent-Type: {JSON}{'' if body else '; error=true'}\r\n\r\n".encode()
        + msgspec.json.encode(body or {"missing": item.rev})
        for item, body in found
    ]
    data = b"\r\n".join([*parts, f"--{boundary}--".encode()])
    return web.Response(body=data, headers={"Content-Type": f'multipart/mixed; boundary="{boundary}"'})


async def bulk_docs(request: web.Request) -> web.Response:
    given = await read(request, _BulkDocs)
    return reply(request, await _store(request, given.docs, given.new_edits), 201)


async def put_document(request: web.Request) -> web.Response:
    if request.content_type.startswith("multipart/"):
        async for _ in chunks_of(request):  # a replicator that is cut off tries the same document for ever
            pass
        raise Refused("A document has no attachments.")
    document = await read(request, Json) | {"_id": request.match_info["id"]}
    if "rev" in request.query:
        document["_rev"] = request.query["rev"]
    raw = msgspec.Raw(msgspec.json.encode(document))
    results = await _store(request, [raw], request.query.get("new_edits") != "false")
    result = results[0] if results else {"ok": True, "id": document["_id"], "rev": document["_rev"]}
    return reply(request, result, 403 if "error" in result else 201)


async def delete_document(request: web.Request) -> web.Response:
    raise Refused(IMMUTABLE)


async def get_local(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    body = await _catalog(request).checkpoint(name)
    if body is None:
        raise NotFound(_MISSING)
    return reply(
        request, body if is_edgenode(request) else body | {"_id": f"_local/{name}", "_rev": _LOCAL_REVISION}
    )


async def put_local(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    await _catalog(request).set_checkpoint(name, await read(request, Json, MAX_CHECKPOINT_BYTES))
    return reply(request, {"ok": True, "id": f"_local/{name}", "rev": _LOCAL_REVISION}, 201)


async def _documents(
    request: web.Request, asked: Sequence[_Asked]
) -> AsyncIterator[tuple[_Asked, Json | None]]:
    """One answer for each question, in order."""
    index = 0
    async for document in couchdb_changes.bodies(_catalog(request), [item.id for item in asked]):
        item, index = asked[index], index + 1
        if document and item.rev not in (None, document["_rev"]):
            document = None
        if document and request.query.get("revs") == "true":
            document["_revisions"] = {"start": 1, "ids": [document["_rev"].removeprefix("1-")]}
        yield item, document


def _result(item: _Asked, body: Any) -> Json:
    lack = {"id": item.id, "rev": item.rev or "undefined", "error": "not_found", "reason": "missing"}
    return {"id": item.id, "docs": [{"ok": body} if body else {"error": lack}]}


async def _store(request: web.Request, documents: Sequence[msgspec.Raw], new_edits: bool) -> list[Json]:
    """Stores documents, and answers as CouchDB does: a row for each new edit, and for each refusal."""
    if not new_edits:
        refused = await _catalog(request).put(documents)
        return [_forbidden(id_, reason) for id_, reason in refused.items()]
    drafts = await asyncio.to_thread(lambda: [(id_in(raw), _with_revision(raw)) for raw in documents])
    new = [msgspec.Raw(msgspec.json.encode(draft)) for _, draft in drafts if isinstance(draft, dict)]
    refused = await _catalog(request).put(new)
    return [
        {"ok": True, "id": id_, "rev": draft["_rev"]}
        if isinstance(draft, dict) and id_ not in refused
        else _forbidden(id_, draft if isinstance(draft, Message) else refused[id_])
        for id_, draft in drafts
    ]


def _with_revision(raw: msgspec.Raw) -> Json | Message:
    """A new document with its revision, or why it cannot have one."""
    try:
        draft = messages.decode(bytes(raw), JSON, Json)
    except BadCall as error:
        return error.message
    return IMMUTABLE if "_rev" in draft else draft | {"_rev": f"1-{hashlib.sha256(raw).hexdigest()[:32]}"}


def _forbidden(id_: str, reason: Message) -> Json:
    return {"id": id_, **messages.error_body("forbidden", reason)}


_DOCUMENT = f"{DATABASE}/{{id:([^_/]|_design/)[^/]*}}"
ROUTES = (
    web.get("/_session", session),
    web.get(DATABASE, database),
    web.get(f"{DATABASE}/", database),
    web.post(f"{DATABASE}/_ensure_full_commit", ensure_full_commit),
    web.get(f"{DATABASE}/_changes", changes, allow_head=False),
    web.post(f"{DATABASE}/_changes", changes),
    web.get("/v1/urgent", urgent_changes, allow_head=False),
    web.post(f"{DATABASE}/_revs_diff", revs_diff),
    web.post(f"{DATABASE}/_bulk_get", bulk_get),
    web.post(f"{DATABASE}/_bulk_docs", bulk_docs),
    web.get(f"{DATABASE}/_local/{{name}}", get_local),
    web.put(f"{DATABASE}/_local/{{name}}", put_local),
    web.get(_DOCUMENT, get_document),
    web.put(_DOCUMENT, put_document),
    web.delete(_DOCUMENT, delete_document),
)
