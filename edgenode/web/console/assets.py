"""Serves styles, scripts and icons. An address changes with the file's content, so browsers can cache it."""

import gzip
import hashlib
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from aiohttp import web

_FOLDER = Path(__file__).parent / "static"
_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_IMPORT = re.compile(rb'from "\./\w+\.js')


@dataclass(frozen=True)
class Asset:
    content_type: str
    plain: bytes
    gzipped: bytes
    version: str


@cache
def _assets() -> dict[str, Asset]:
    files = {
        path.relative_to(_FOLDER).as_posix(): path.read_bytes()
        for path in sorted(_FOLDER.rglob("*"))
        if path.suffix in _TYPES
    }
    assets = {}
    for name, data in files.items():
        # The modules of a folder share one version, which their imports of each other get too.
        folder = name.rpartition("/")[0]
        together = b"".join(files[one] for one in files if one.startswith(folder + "/")) or data
        version = hashlib.sha256(together).hexdigest()[:10]
        data = _IMPORT.sub(rb"\g<0>?v=" + version.encode(), data) if folder else data
        assets[name] = Asset(_TYPES[Path(name).suffix], data, gzip.compress(data), version)
    return assets


def names_in(folder: str) -> list[str]:
    """Returns a folder's modules. A page names them all, to spare the browser round trips."""
    return [name for name in _assets() if name.startswith(folder + "/")]


def content_of(name: str) -> bytes:
    return _assets()[name].plain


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
