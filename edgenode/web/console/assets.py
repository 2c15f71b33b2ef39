"""Serves styles, scripts and icons. An address changes with the file's content, so browsers can cache it."""

import gzip
import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from aiohttp import web

_FOLDER = Path(__file__).parent / "static"
_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@dataclass(frozen=True)
class Asset:
    content_type: str
    plain: bytes
    gzipped: bytes
    version: str


@cache
def _assets() -> dict[str, Asset]:
    files = {path: path.read_bytes() for path in _FOLDER.iterdir() if path.suffix in _TYPES}
    return {
        path.name: Asset(
            _TYPES[path.suffix], data, gzip.compress(data), hashlib.sha256(data).hexdigest()[:10]
        )
        for path, data in files.items()
    }


def path_of(name: str) -> str:
    """Returns the address of a file in `static/`, with its version."""
    return f"/static/{name}?v={_assets()[name].version}"


async def serve(request: web.Request) -> web.Response:
    asset = _assets().get(request.match_info["name"])
    if not asset:
        raise web.HTTPNotFound()
    current = request.query.get("v") == asset.version
    headers = {
        "Cache-Control": "max-age=31536000, immutable" if current else "no-cache",
        "Vary": "Accept-Encoding",
    }
    if zipped := "gzip" in request.headers.get("Accept-Encoding", ""):
        headers["Content-Encoding"] = "gzip"
    body = asset.gzipped if zipped else asset.plain
    return web.Response(body=body, content_type=asset.content_type, charset="utf-8", headers=headers)
