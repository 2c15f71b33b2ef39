"""Reads and searches under `/fhir`, and the CapabilityStatement."""

import asyncio
from collections.abc import Callable
from urllib.parse import urlencode

from aiohttp import web
from multidict import MultiDict

from edgenode import __version__
from edgenode.index.directory import Listed, Test
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall, NotFound
from edgenode.settings.fhir import FhirSettings
from edgenode.web.console import pages
from edgenode.web.context import audited, base_url, local_node_of, visible_to
from edgenode.web.fhir import replies, search
from edgenode.web.fhir.resources import Describer

ROOT = "/fhir"
PAGE, MAX_PAGE = 20, 100
_CONTROLS = ("_count", "_before", "_summary", "_format", "_pretty", "_total")
_DESCRIBE: dict[str, Callable[[Describer, Listed], Json]] = {
    "Patient": Describer.patient,
    "ServiceRequest": Describer.service_request,
    "ImagingStudy": Describer.imaging_study,
    "DiagnosticReport": Describer.diagnostic_report,
}


async def capabilities(request: web.Request) -> web.Response:
    _check(request)
    resources = [
        {
            "type": kind,
            "interaction": [{"code": "read"}, {"code": "search-type"}],
            "searchParam": [{"name": name, "type": one.type} for name, one in parameters.items()],
        }
        for kind, parameters in search.PARAMETERS.items()
    ]
    security = {"description": "Send `Authorization: Bearer` with a token from `edgenode token create`."}
    return replies.resource(
        {
            "resourceType": "CapabilityStatement",
            "status": "active",
            "date": "2026-12-21",
            "kind": "instance",
            "software": {"name": "edgenode", "version": __version__},
            "implementation": {"description": local_node_of(request).name, "url": base_url(request) + ROOT},
            "fhirVersion": "4.0.1",
            "format": ["json"],
            "rest": [{"mode": "server", "security": security, "resource": resources}],
        }
    )


async def read(request: web.Request) -> web.Response:
    kind, id_ = _kind(request), request.match_info["id"]
    groups = [] if kind == "Endpoint" else [search.PARAMETERS[kind]["_id"].tests(id_)]
    _, found = await _find(request, kind, groups, 1, 0)
    if not found or found[0]["id"] != id_:
        raise NotFound("This node has no such {kind}.", kind=kind)
    return replies.resource(found[0])


async def find(request: web.Request) -> web.Response:
    """Pages go by the last entry shown, so a study that arrives meanwhile neither repeats nor hides
    another.
    """
    kind, query = _kind(request), MultiDict(request.query)
    if request.method == "POST":
        query.extend(await pages.form_of(request))
    if query.get("_summary", "false") not in ("false", "count", "data"):
        raise BadCall("{name} takes {what}.", name="_summary", what="count, data, false")
    groups = search.groups_of(kind, (item for item in query.items() if item[0] not in _CONTROLS))
    size = 0 if query.get("_summary") == "count" else min(pages.whole_number(query, "_count", PAGE), MAX_PAGE)
    last, found = await _find(request, kind, groups, size, pages.whole_number(query, "_before"))
    await audited(request, "search", detail=kind)
    address, local = f"{base_url(request)}{ROOT}/{kind}", local_node_of(request)
    links = {"self": list(query.items())}
    if last:
        links["next"] = [*(item for item in query.items() if item[0] != "_before"), ("_before", str(last))]
    total = 1
    if shelf := search.SHELVES.get(kind):
        total = await asyncio.to_thread(
            local.archive.index.directory.count, shelf, *groups, keys=visible_to(request)
        )
    return replies.resource(
        {
            "resourceType": "Bundle",
            "type": "searchset",
            "total": total,
            "link": [
                {"relation": name, "url": f"{address}?{urlencode(items)}"} for name, items in links.items()
            ],
            "entry": [
                {"fullUrl": f"{address}/{one['id']}", "resource": one, "search": {"mode": "match"}}
                for one in found
            ],
        }
    )


async def _find(
    request: web.Request, kind: str, groups: list[list[Test]], size: int, before: int
) -> tuple[int, list[Json]]:
    """Returns where the next page begins, or 0, and the resources. What is returned has been audited."""
    archive, keys = local_node_of(request).archive, visible_to(request)
    describer = Describer(archive, base_url(request), keys)
    if kind == "Endpoint":
        return 0, [describer.endpoint()][:size]

    def look() -> tuple[list[Listed], list[Json]]:
        archive.try_catch_up_index()
        entries = archive.index.directory.find(
            search.SHELVES[kind], *groups, keys=keys, before=before or 1 << 62, limit=size + 1
        )
        return entries, [_DESCRIBE[kind](describer, one) for one in entries[:size]]

    entries, found = await asyncio.to_thread(look)
    if found:
        await audited(request, "view", [one.study.key for one in entries[:size]], kind)
    return entries[size - 1].study.id if 0 < size < len(entries) else 0, found


def _kind(request: web.Request) -> str:
    _check(request)
    if (kind := request.match_info["kind"]) not in search.PARAMETERS:
        raise NotFound("This node serves {choices}.", choices=", ".join(search.PARAMETERS))
    return kind


def _check(request: web.Request) -> None:
    if not local_node_of(request).config.get(FhirSettings).enabled:
        raise NotFound("FHIR is off at this node. Set fhir.enabled in edgenode.toml.")
    if "json" not in request.query.get("_format", "json"):
        raise BadCall("{name} takes {what}.", name="_format", what="json")


VIEW_ROUTES = [
    web.get(ROOT + "/metadata", capabilities),
    web.get(ROOT + "/{kind}", find),
    web.post(ROOT + "/{kind}/_search", find),
    web.get(ROOT + "/{kind}/{id}", read),
]
