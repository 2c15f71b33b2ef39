"""Functions that give a handler the node, the caller, and the address that the caller used."""

import asyncio
import ipaddress
import re
from collections.abc import Iterable
from urllib.parse import urlsplit

from aiohttp import web

from edgenode.archive.local_node import LocalNode
from edgenode.model.message import message
from edgenode.runtime import audit
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.web.access import NOBODY, Caller
from edgenode.web.readers import View

LOCAL_NODE = web.AppKey("local node", LocalNode)
CALLER = web.RequestKey("caller", Caller)
VIEW = web.RequestKey("view", View)
WARNING = web.RequestKey("warning", str)
"""Text for a Warning header on whatever the answer is."""
NO_SUCH_STUDY = message(
    "This node has no such study. It may have been retracted, or moved to another reader."
)

# A request is the console's unless its path starts with one of these.
_PROTOCOLS = {
    "/dicom-web": "dicomweb",
    "/wado": "dicomweb",
    "/dcm4chee-arc/": "dicomweb",
    "/fhir": "fhir",
    "/api/": "http",
    "/metrics": "http",
    "/healthz": "http",
}
_HOST = re.compile(r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?")
_PREFIX = re.compile(r"(/[A-Za-z0-9._~-]+)*")


def local_node_of(request: web.Request) -> LocalNode:
    return request.app[LOCAL_NODE]


def caller_of(request: web.Request) -> Caller:
    caller: Caller = request.get(CALLER, NOBODY)
    return caller


def view_of(request: web.Request) -> View | None:
    """Returns what a caller with a scope may see, or None for a caller who may see every study."""
    return request[VIEW] if caller_of(request).is_scoped else None


def visible_to(request: web.Request) -> frozenset[str] | None:
    """Returns the keys of the only studies that the caller may see, as `Query.studies` takes them."""
    return view.keys if (view := view_of(request)) else None


def may_see(request: web.Request, study: str) -> bool:
    return (keys := visible_to(request)) is None or study in keys


def may_work_on(request: web.Request, study: str) -> bool:
    """Whether a study is in the caller's scope, and not merely shown as a prior."""
    return (view := view_of(request)) is None or study in view.cases


def settings_of(request: web.Request) -> HttpSettings:
    return local_node_of(request).config.get(HttpSettings)


def cookie_name(request: web.Request, purpose: str) -> str:
    """Returns a cookie's name, which includes the node's: browsers share cookies between ports of a host."""
    return f"edgenode-{local_node_of(request).config.get(NodeSettings).name}-{purpose}"


def public_prefix(settings: HttpSettings) -> str:
    return urlsplit(settings.public_url).path.rstrip("/")


def own_path(request: web.Request) -> str:
    """Returns the request's path, still quoted, without the prefix that some proxies leave on it."""
    path, prefix = request.rel_url.raw_path, public_prefix(settings_of(request))
    return path.removeprefix(prefix) if path.startswith(prefix + "/") else path


def protocol_of(request: web.Request) -> str:
    """Returns how the audit trail names the interface in use: console, dicomweb, fhir or http."""
    path = own_path(request)
    return next((name for start, name in _PROTOCOLS.items() if path.startswith(start)), "console")


def prefix_of(request: web.Request) -> str:
    """Returns what goes before a route's path in a link: "" or "/pacs"."""
    settings = settings_of(request)
    if settings.public_url:
        return public_prefix(settings)
    prefix = _forwarded(request, "Prefix").rstrip("/")
    return prefix if _PREFIX.fullmatch(prefix) else ""


def base_url(request: web.Request) -> str:
    """The absolute address of `/` as the caller sees it, with no trailing slash."""
    if public := settings_of(request).public_url:
        return public.rstrip("/")
    standard = request.forwarded[0] if request.forwarded and _is_proxy(request, request.remote) else {}
    scheme = _forwarded(request, "Proto") or standard.get("proto", "")
    scheme = scheme if scheme in ("http", "https") else request.scheme
    proxied = _forwarded(request, "Host") or standard.get("host", "")
    host = _HOST.fullmatch(proxied) or _HOST.fullmatch(request.headers.get("Host", ""))
    name, port = host.groups("") if host else ("localhost", "")
    if re.fullmatch(r"[0-9]{1,5}", told := _forwarded(request, "Port")):
        port = f":{told}"
    elif not port and not (proxied or _forwarded(request, "Proto") or _forwarded(request, "Prefix")):
        # Some DICOMweb clients leave the port out of Host.
        port = f":{request.get_extra_info('sockname', ('', settings_of(request).port))[1]}"
    port = "" if (scheme, port) in (("http", ":80"), ("https", ":443")) else port
    return f"{scheme}://{name}{port}{prefix_of(request)}"


def address_of(request: web.Request) -> str:
    """Returns the caller's IP address: the nearest hop that is not a trusted proxy.

    Further hops may be forged.
    """
    address = request.remote or ""
    hops = ",".join(request.headers.getall("X-Forwarded-For", ())).split(",")
    while hops and _is_proxy(request, address):
        try:
            address = str(ipaddress.ip_address(hops.pop().strip()))
        except ValueError:
            break
    return address


def _forwarded(request: web.Request, what: str) -> str:
    value = request.headers.get(f"X-Forwarded-{what}", "").partition(",")[0].strip()
    return value if value and _is_proxy(request, request.remote) else ""


def _is_proxy(request: web.Request, address: str | None) -> bool:
    networks = (ipaddress.ip_network(item, strict=False) for item in settings_of(request).trusted_proxies)
    ip = ipaddress.ip_address(address) if address else None
    ip = getattr(ip, "ipv4_mapped", None) or ip
    return ip is not None and any(ip in network for network in networks)


async def audited(request: web.Request, action: str, studies: Iterable[str] = (), detail: str = "") -> None:
    """Records what the caller does in the audit trail. Call it before the data is sent."""
    await asyncio.to_thread(
        audit.record,
        local_node_of(request).private,
        caller_of(request).actor or "nobody",
        action,
        protocol_of(request),
        studies=studies,
        detail=detail,
        address=address_of(request),
    )
