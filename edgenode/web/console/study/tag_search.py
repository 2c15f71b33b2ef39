"""Search by any attribute or word, in the language of `edgenode search`."""

from typing import Any, get_args

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.archive.find import Level, Query
from edgenode.archive.search import private_names, search, split_keys
from edgenode.model.errors import BadCall
from edgenode.model.spreadsheet import cell_text, csv_lines
from edgenode.web.console import pages
from edgenode.web.console.downloads import download
from edgenode.web.console.study.common import PAGE_ROWS, in_archive, page_of
from edgenode.web.context import audited, local_node_of, visible_to

MAX_EXPORTED_ROWS = 50_000
_MAX_CELL_CHARS = 200


def _query(request: web.Request, limit: int, offset: int = 0) -> Query:
    level: Level = next((name for name in get_args(Level) if name == request.query.get("level")), "study")
    return Query(
        level,
        fields=split_keys(request.query.get("columns", "")),
        search=request.query.get("q", ""),
        limit=limit,
        offset=offset,
        studies=visible_to(request),
        private=private_names(local_node_of(request).folder),
    )


async def page(request: web.Request) -> web.Response:
    number, offset = page_of(request)

    def gather(archive: Archive) -> dict[str, Any]:
        query = _query(request, PAGE_ROWS + 1, offset)
        columns, results = search(archive, query)
        # UIDs are long and say nothing to a person, who has the link. They stay in the export.
        shown = [
            at
            for at, name in enumerate(columns)
            if query.fields or not name.endswith("InstanceUID") or name in query.search
        ]
        rows = []
        for hit, cells in results:
            parts = ("instances", hit.digest, "tags") if query.level in ("series", "instance") else ()
            rows.append(((hit.study, *parts), [cell_text(cells[at])[:_MAX_CELL_CHARS] for at in shown]))
        return {
            "columns": [columns[at] for at in shown],
            "rows": rows[:PAGE_ROWS],
            "more": len(rows) > PAGE_ROWS,
        }

    values: dict[str, Any] = {"columns": [], "rows": [], "more": False, "problem": ""}
    if request.query.get("q", "").strip():
        try:
            values |= await in_archive(request, gather)
        except BadCall as error:
            values["problem"] = error.message
        await audited(request, "search", detail="tags")
    return pages.render(request, "search.html", 400 if values["problem"] else 200, page=number, **values)


async def export(request: web.Request) -> web.StreamResponse:
    def table(archive: Archive) -> tuple[str, set[str]]:
        columns, results = search(archive, _query(request, MAX_EXPORTED_ROWS + 1))
        found = [(hit.studies, cells) for hit, cells in results]
        if len(found) > MAX_EXPORTED_ROWS:
            raise BadCall("More than 50,000 rows match. Narrow the search, or use `edgenode search`.")
        text = "".join(csv_lines(columns, (cells for _, cells in found)))
        return text, {key for keys, _ in found for key in keys}

    text, studies = await in_archive(request, table)
    await audited(request, "export", sorted(studies), "search results")
    # Without the mark, spreadsheets read UTF-8 as the local code page.
    return await download(request, "search.csv", "text/csv; charset=utf-8", [text.encode("utf-8-sig")])
