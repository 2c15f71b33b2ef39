"""`GET /api/search`: what `edgenode search` does, over HTTP."""

import asyncio
import re
from collections.abc import Collection
from typing import cast

import msgspec
from aiohttp import web

from edgenode.archive.find import Level, Query
from edgenode.archive.local_node import LocalNode
from edgenode.archive.search import private_names, search, split_keys
from edgenode.model.errors import BadCall
from edgenode.model.spreadsheet import csv_lines
from edgenode.web.context import audited, local_node_of, visible_to

DEFAULT_LIMIT = 1_000
MAX_LIMIT = 10_000
_DEFAULTS = {
    "q": "",
    "level": "study",
    "columns": "",
    "order": "",
    "limit": str(DEFAULT_LIMIT),
    "offset": "0",
    "format": "json",
}
_CONTENT_TYPES = {"json": "application/json", "csv": "text/csv"}


async def handle(request: web.Request) -> web.Response:
    given = _DEFAULTS | dict(request.query)
    # A misspelt or repeated filter must not quietly widen the result.
    if len(given) > len(_DEFAULTS) or len(request.query) > len(set(request.query)):
        raise BadCall("The parameters are {choices}, each at most once.", choices=", ".join(_DEFAULTS))
    if given["format"] not in _CONTENT_TYPES:
        raise BadCall("The format must be json or csv.")
    limit, offset = _whole(given, "limit"), _whole(given, "offset")
    if not 0 < limit <= MAX_LIMIT:
        raise BadCall("The limit must be from 1 to {limit}. Use offset for further pages.", limit=MAX_LIMIT)
    body, studies, more = await asyncio.to_thread(
        _page, local_node_of(request), given, limit, offset, visible_to(request)
    )
    await audited(request, "search", studies)
    response = web.Response(body=body, content_type=_CONTENT_TYPES[given["format"]], charset="utf-8")
    if more:
        following = request.rel_url.update_query(offset=offset + limit).raw_query_string
        response.headers["Link"] = f'<?{following}>; rel="next"'
    return response


def _page(
    local: LocalNode, given: dict[str, str], limit: int, offset: int, visible: Collection[str] | None
) -> tuple[bytes, list[str], bool]:
    query = Query(
        cast(Level, given["level"]),
        search=given["q"],
        fields=split_keys(given["columns"]),
        order=split_keys(given["order"]),
        limit=limit + 1,
        offset=offset,
        studies=visible,
        private=private_names(local.folder),
    )
    columns, results = search(local.archive, query)
    rows = []
    studies: list[str] = []
    for hit, row in results:
        rows.append(row)
        if len(rows) <= limit:
            studies += hit.studies
    if given["format"] == "csv":
        body = "".join(csv_lines(columns, rows[:limit])).encode()
    else:
        body = msgspec.json.encode([dict(zip(columns, row, strict=True)) for row in rows[:limit]])
    return body, studies, len(rows) > limit


def _whole(given: dict[str, str], name: str) -> int:
    if not re.fullmatch("[0-9]{1,12}", given[name]):
        raise BadCall("The {name} must be a whole number.", name=name)
    return int(given[name])


VIEW_ROUTES = [web.get("/api/search", handle)]
