"""Serves a built OHIF viewer from the configured folder, set to use only this node's DICOMweb."""

import asyncio
import base64
import gzip
import hashlib
import json
import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from edgenode.admin.ohif import NEEDED, folder_of
from edgenode.model.errors import NotFound
from edgenode.web.context import caller_of, local_node_of, prefix_of

ROOT = "/ohif/"

# The npm build expects to be at the root of its host. These are the places where it says so.
_ROOTED = {
    ".html": ("text/html", re.compile(rb"""((?:src|href|content)="|PUBLIC_URL ?= ?["'])/(?!/)""")),
    ".js": ("text/javascript", re.compile(rb"""(\.p ?= ?")/(?=")""")),
    ".css": ("text/css", re.compile(rb"""(url\(["']?)/(?!/)""")),
}
_INLINE_SCRIPT = re.compile(rb"<script>(.*?)</script>", re.DOTALL)
# Its decoders are WebAssembly that builds functions from text, so they need `unsafe-eval`.
_POLICY = (
    "default-src 'self' blob: data:; script-src 'self' blob: 'unsafe-eval'{hashes}; "
    "style-src 'self' 'unsafe-inline'; form-action 'self'; base-uri 'self'; frame-ancestors 'none'"
)
# OHIF knows nothing of the token that the console's session demands with every POST.
_CONFIG = """window.config = %s;
(function (open) {
  XMLHttpRequest.prototype.open = function (method) {
    open.apply(this, arguments);
    if (method.toUpperCase() === "POST") this.setRequestHeader("X-CSRF-Token", %s);
  };
})(XMLHttpRequest.prototype.open);
"""


class _Page(NamedTuple):
    gzipped: bytes
    content_type: str
    script_hashes: str


async def to_root(request: web.Request) -> web.StreamResponse:
    raise web.HTTPFound(prefix_of(request) + ROOT)


async def serve(request: web.Request) -> web.StreamResponse:
    local, name, prefix = local_node_of(request), request.match_info["name"], prefix_of(request)
    if not (folder := folder_of(local)):
        raise NotFound("OHIF is not set up on this node. Run `edgenode ohif install`.")
    if name == "app-config.js":
        text = _CONFIG % (json.dumps(_config(prefix)), json.dumps(caller_of(request).csrf))
        return web.Response(text=text, content_type="text/javascript")
    if name in ("init-service-worker.js", "sw.js"):
        # The service worker would load code from the internet, and keep images on the user's disk.
        return web.Response(text="", content_type="text/javascript")
    path = _file(folder, name)
    headers = {"Cache-Control": "private, no-cache"}
    if path.suffix not in _ROOTED:
        return web.FileResponse(path, headers=headers)
    status = path.stat()
    version = f'"{status.st_mtime_ns:x}-{status.st_size:x}-{hashlib.sha256(prefix.encode()).hexdigest()[:8]}"'
    page = await asyncio.to_thread(_rebased, path, prefix + ROOT, version)
    headers |= {
        "Content-Security-Policy": _POLICY.format(hashes=page.script_hashes),
        "ETag": version,
        "Vary": "Accept-Encoding",
    }
    if request.headers.get("If-None-Match") == version:
        return web.Response(status=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        body, headers["Content-Encoding"] = page.gzipped, "gzip"
    else:
        body = await asyncio.to_thread(gzip.decompress, page.gzipped)
    return web.Response(body=body, content_type=page.content_type, charset="utf-8", headers=headers)


def _file(folder: Path, name: str) -> Path:
    folder = folder.resolve()
    # Both files, so that naming the wrong folder never publishes it.
    if not all((folder / needed).is_file() for needed in NEEDED):
        raise NotFound("`folder` under [ohif] lacks index.html or app-config.js. Name OHIF's `dist` folder.")
    with suppress(OSError, ValueError):
        path = (folder / name).resolve()
        if path.is_relative_to(folder) and path.is_file():
            return path
    if "." in name:
        raise NotFound("OHIF's folder has no such file.")
    # OHIF's own router knows paths such as /viewer.
    return folder / "index.html"


@lru_cache(maxsize=64)
def _rebased(path: Path, root: str, version: str) -> _Page:
    """Returns a file of OHIF with its root paths moved under `root`. `version` is only a cache key."""
    content_type, rooted = _ROOTED[path.suffix]
    data = rooted.sub(lambda found: found[1] + root.encode(), path.read_bytes())
    scripts = _INLINE_SCRIPT.findall(data) if path.suffix == ".html" else []
    digests = (base64.b64encode(hashlib.sha256(script).digest()).decode() for script in scripts)
    return _Page(gzip.compress(data, 4), content_type, "".join(f" 'sha256-{digest}'" for digest in digests))


def _config(prefix: str) -> dict[str, object]:
    """Returns OHIF's settings. They replace those of the build, which name a public server."""
    source = {
        "name": "edgenode",
        "friendlyName": "edgenode",
        "qidoRoot": f"{prefix}/dicom-web",
        "wadoRoot": f"{prefix}/dicom-web",
        "wadoUriRoot": f"{prefix}/wado",
        "qidoSupportsIncludeField": True,
        "supportsFuzzyMatching": True,
        "supportsWildcard": True,
        "enableStudyLazyLoad": True,
        "imageRendering": "wadors",
        "thumbnailRendering": "wadors",
        "bulkDataURI": {"enabled": True},
    }
    namespace = "@ohif/extension-default.dataSourcesModule.dicomweb"
    return {
        "routerBasename": prefix + ROOT.rstrip("/"),
        "extensions": [],
        "modes": [],
        "showStudyList": True,
        "showLoadingIndicator": True,
        "maxNumberOfWebWorkers": 3,
        "defaultDataSourceName": "edgenode",
        "dataSources": [{"namespace": namespace, "sourceName": "edgenode", "configuration": source}],
    }


VIEW_ROUTES = [web.get(ROOT.rstrip("/"), to_root), web.get(ROOT + "{name:.*}", serve)]
