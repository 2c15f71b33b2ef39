"""`_changes` as third-party CouchDB and PouchDB ask for it: normal, long poll or continuous, and filtered."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass

import msgspec
from aiohttp import web

from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.selector import compile_selector
from edgenode.sync import messages
from edgenode.sync.catalog.endpoints import START, LocalCatalog
from edgenode.sync.messages import JSON, POLL_SECONDS, Change
from edgenode.sync.request_context import child_of, credential_of, number_of, read
from edgenode.sync.trust import peers

FEEDS = ("normal", "longpoll", "continuous")
_PAGE = 200
_TIMEOUT_MILLISECONDS = 60_000
_FASTEST_HEARTBEAT_SECONDS = 0.1
_MAX_FILTER_BYTES = 1 << 20


class _Filters(msgspec.Struct):
    selector: Json | None = None
    doc_ids: list[str] | None = None


@dataclass(frozen=True)
class _Question:
    feed: str
    limit: int
    timeout: float
    heartbeat: float
    """With one, the feed never times out."""
    include_docs: bool
    ids: frozenset[str] | None
    test: Callable[[Json], bool] | None


async def answer(request: web.Request, catalog: LocalCatalog) -> web.StreamResponse:
    question = await _question(request)
    since = request.query.get("since", START).strip('"')
    if since == "now":
        await asyncio.to_thread(catalog.archive.try_catch_up_index)
        since = catalog.newest()
    is_continuous = question.feed == "continuous"
    response = web.StreamResponse(headers={"Content-Type": JSON})
    await response.prepare(request)
    await response.write(b"" if is_continuous else b'{"results":[\n')

    sent, wait, quiet_since = 0, 0.0, time.monotonic()
    while True:
        page = await catalog.changes(since, min(_PAGE, max(1, question.limit - sent)), wait, every_seq=True)
        # This answer may last for days, and the right to it must last as long.
        if peers.with_credential(catalog.local, credential_of(request)) != catalog.peer:
            pending = 0
            break
        if not question.limit:
            pending = int(bool(page.results or page.pending))
            break
        async for row in _rows(catalog, question, page.results):
            line = msgspec.json.encode(row)
            await response.write(line + b"\n" if is_continuous else b",\n" * bool(sent) + line)
            sent, quiet_since = sent + 1, time.monotonic()
        since, pending = page.last_seq, page.pending
        child_of(request).record_contact(0)
        if sent >= question.limit:
            break
        if pending:
            wait = 0
            continue
        left = question.timeout - (time.monotonic() - quiet_since)
        if (
            question.feed == "normal"
            or (sent and not is_continuous)
            or (left <= 0 and not question.heartbeat)
        ):
            break
        if wait and question.heartbeat and not page.results:
            await response.write(b"\n")
        wait = min(question.heartbeat or left, POLL_SECONDS)

    end = msgspec.json.encode({"last_seq": since, "pending": pending})
    await response.write_eof(end + b"\n" if is_continuous else b"\n],\n" + end[1:] + b"\n")
    return response


async def bodies(catalog: LocalCatalog, ids: Sequence[str]) -> AsyncIterator[Json | None]:
    """The document for each id, in order and in bounded memory. None for one that is not in the feed."""
    at = 0
    while at < len(ids):
        found = await catalog.get(dict.fromkeys(ids[at:], ""))
        while at < len(ids) and ids[at] in found:
            body = found[ids[at]]
            yield msgspec.json.decode(body) if body else None
            at += 1


async def _rows(catalog: LocalCatalog, question: _Question, changes: list[Change]) -> AsyncIterator[Json]:
    rows = [msgspec.to_builtins(one) for one in changes if question.ids is None or one.id in question.ids]
    if not (question.test or question.include_docs):
        for row in rows:
            yield row
        return
    documents = bodies(catalog, [row["id"] for row in rows])
    for row in rows:
        document = await anext(documents)
        if document and (not question.test or await asyncio.to_thread(question.test, document)):
            yield row | {"doc": document} if question.include_docs else row


async def _question(request: web.Request) -> _Question:
    query = request.query
    feed, name = query.get("feed", "normal"), query.get("filter")
    if feed not in FEEDS or query.get("descending") == "true":
        raise BadCall("`feed` is one of {choices}, and is never descending.", choices=", ".join(FEEDS))
    filters = await read(request, _Filters, _MAX_FILTER_BYTES) if request.can_read_body else _Filters()
    ids, test = None, None
    if name == "_doc_ids" and "doc_ids" in query:
        ids = frozenset(messages.decode(query["doc_ids"].encode(), JSON, list[str]))
    elif name == "_doc_ids" and filters.doc_ids is not None:
        ids = frozenset(filters.doc_ids)
    elif name == "_selector" and filters.selector is not None:
        test = compile_selector(filters.selector)
    elif name is not None:
        raise BadCall("`filter` is _selector, with a selector, or _doc_ids, with doc_ids.")
    heartbeat = (
        POLL_SECONDS if query.get("heartbeat") == "true" else number_of(request, "heartbeat", 0) / 1000
    )
    return _Question(
        feed,
        number_of(request, "limit", 0) if "limit" in query else sys.maxsize,
        number_of(request, "timeout", _TIMEOUT_MILLISECONDS) / 1000,
        heartbeat and max(heartbeat, _FASTEST_HEARTBEAT_SECONDS),
        query.get("include_docs") == "true",
        ids,
        test,
    )
