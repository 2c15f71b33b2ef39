"""QIDO-RS."""

import asyncio
import re
from collections.abc import Iterable, Iterator
from itertools import starmap
from urllib.parse import quote

from aiohttp import web
from pydicom.datadict import dictionary_VR, tag_for_keyword

from edgenode.archive.find import Hit, Query, scan
from edgenode.index.search.keys import PrivateNames, parse_key
from edgenode.index.search.levels import DEFAULT_FIELDS, LEVELS, UNIQUE_KEYS, Level
from edgenode.index.search.private_dictionary import private_names
from edgenode.model.attributes import SERIES_UID, SOP_UID, STUDY_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.web.context import audited, local_node_of, visible_to
from edgenode.web.dicomweb import replies, resources

MAX_RESULTS = 10_000
MAX_WHOLE_HEADERS = 2_000
"""For instances with `includefield=all`."""

# "emptyvaluematching" needs no switch here: two quotes always ask for an empty value.
_CONTROLS = frozenset(
    {"limit", "offset", "includefield", "fuzzymatching", "orderby", "accept", "charset", "emptyvaluematching"}
)
# The standard separates these by commas; `find` does that for UIDs alone.
_COMMA_LISTS = frozenset({"ModalitiesInStudy", "00080061", "Modality", "00080060"})


async def studies(request: web.Request) -> web.StreamResponse:
    return await _search(request, "study")


async def series(request: web.Request) -> web.StreamResponse:
    return await _search(request, "series")


async def instances(request: web.Request) -> web.StreamResponse:
    return await _search(request, "instance")


async def _search(request: web.Request, level: Level) -> web.StreamResponse:
    encode = replies.encoder(request)
    included = _listed(request, "includefield")
    everything = "all" in included
    most = MAX_WHOLE_HEADERS if everything and level == "instance" else MAX_RESULTS
    asked = resources.whole_number(request, "limit", 0, 10**18 - 1)
    limit = most if asked is None else min(asked, most)
    private = private_names(local_node_of(request).folder)
    keys = [key for key in dict.fromkeys(request.query) if key not in _CONTROLS]
    unknown = [name for name in (*keys, *included) if name != "all" and not _is_attribute(name, private)]
    # A reply also describes the levels above its own, unless the path names them.
    described = [name for name in LEVELS[1 : LEVELS.index(level) + 1] if name not in request.match_info]
    query = Query(
        level=level,
        match=_match(request, [key for key in keys if key not in unknown]),
        fields=[key for name in described for key in DEFAULT_FIELDS[name]]
        + [key for key in included if key not in ("all", *unknown)],
        all_fields=everything,
        order=_listed(request, "orderby"),
        limit=limit + 1,
        offset=resources.whole_number(request, "offset", 0, 10**12) or 0,
        studies=visible_to(request),
        private=private,
    )
    # Each is encoded as it is found: a thousand decoded ones would not fit the processor's cache.
    results = _results(scan(resources.archive_of(request), query), level, resources.root_of(request))
    hits = await asyncio.to_thread(list, starmap(encode, results))
    await audited(request, "search", detail=level)
    warnings = ["There are additional results that can be requested"] * (len(hits) > limit)
    if unknown:  # PS3.18 8.3 has them ignored, but a misspelt key must not widen a search in silence
        names = ", ".join(quote(name[:64], safe="") for name in unknown[:10])
        warnings.append(f"These parameters are not supported, and were ignored: {names}")
    if not hits[:limit]:
        return web.Response(status=204, headers=replies.warning_header(warnings))
    return await replies.data_sets(request, hits[:limit], warnings)


def _is_attribute(name: str, private: PrivateNames) -> bool:
    try:
        return all(parse_key(step.strip(), private) for step in name.split("."))
    except BadCall:
        return False


def _listed(request: web.Request, name: str) -> list[str]:
    return [
        item.strip() for text in request.query.getall(name, ()) for item in text.split(",") if item.strip()
    ]


def _match(request: web.Request, keys: Iterable[str]) -> dict[str, str]:
    match = {}
    fuzzy = request.query.get("fuzzymatching", "").lower() == "true"
    for key in keys:
        text = "\\".join(request.query.getall(key))
        if key in _COMMA_LISTS:
            text = text.replace(",", "\\")
        elif fuzzy and _is_name(key):
            text = "\\".join("*".join(["", *re.findall(r"[^\s^,*]+", name), ""]) for name in text.split("\\"))
        match[key] = text
    return match | {
        UNIQUE_KEYS[name]: request.match_info[name] for name in LEVELS if name in request.match_info
    }


def _is_name(key: str) -> bool:
    key = key.rpartition(".")[2]
    try:
        return dictionary_VR(tag_for_keyword(key) or int(key, 16)) == "PN"
    except (KeyError, ValueError, OverflowError):
        return False


def _results(hits: Iterable[Hit], level: Level, root: str) -> Iterator[tuple[Json, str]]:
    tags = (STUDY_UID, SERIES_UID, SOP_UID)[: LEVELS.index(level)]
    for hit in hits:
        url = resources.address(root, *(text_of(hit.attributes, tag) for tag in tags))
        own = {"00081190": {"vr": "UR", "Value": [url]}}
        yield hit.attributes | replies.UTF8 | own, url + "/bulk/" if level == "instance" else ""
