"""Inviting, joining, scoping and revoking other nodes."""

import asyncio
from collections.abc import Mapping

import msgspec
from aiohttp import web

from edgenode.deid.project import projects
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.message import N_
from edgenode.model.scope import checked_scope
from edgenode.sync.trust import invitations, join, peers
from edgenode.sync.trust.peers import Scope
from edgenode.web.console import pages
from edgenode.web.context import audited, local_node_of


def selector_from(fields: Mapping[str, str]) -> Json | None:
    """Reads the form's `filter` field as a selector, or None if it is empty."""
    if not (text := fields.get("filter", "").strip()):
        return None
    try:
        return checked_scope(msgspec.json.decode(text, type=Json))
    except (msgspec.DecodeError, RecursionError):
        raise BadCall("The filter is not a JSON object. Check its quotes and braces.") from None


def selector_text(selector: Json | None) -> str:
    return "" if selector is None else msgspec.json.format(msgspec.json.encode(selector).decode(), indent=0)


def _scope(fields: Mapping[str, str]) -> Scope:
    physicians = [line.strip() for line in fields.get("physicians", "").splitlines() if line.strip()]
    return Scope(physicians, selector_from(fields), fields.get("project", ""))


async def form(request: web.Request) -> web.Response:
    found = await asyncio.to_thread(projects.listing, local_node_of(request))
    return pages.render(request, "links.html", projects=[project.name for project in found])


async def invite(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    name, scope = fields.get("name", "").strip(), _scope(fields)
    invitation = await asyncio.to_thread(invitations.invite, local_node_of(request), name, scope)
    await audited(request, "configure", detail=f"peer {name} invited")
    return pages.render(request, "secret.html", kind="invitation", name=name, secret=invitation)


async def join_parent(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    peer = await join.join(
        local_node_of(request), fields.get("invitation", ""), _scope(fields), fields.get("via", "").strip()
    )
    await audited(request, "configure", detail=f"peer {peer.name} joined")
    return pages.redirect(request, "/status", N_("This node is linked."))


async def show(request: web.Request) -> web.Response:
    peer = await asyncio.to_thread(peers.named, local_node_of(request), request.match_info["name"])
    return pages.render(request, "link.html", peer=peer, selector=selector_text(peer.scope.filter))


async def set_scope(request: web.Request) -> web.Response:
    local, wanted = local_node_of(request), _scope(await pages.form_of(request))
    peer = await asyncio.to_thread(peers.named, local, request.match_info["name"])
    scope = msgspec.structs.replace(peer.scope, physicians=wanted.physicians, filter=wanted.filter)
    await asyncio.to_thread(invitations.set_scope, local, peer.name, scope)
    await audited(request, "configure", detail=f"peer {peer.name} given a new scope")
    return pages.redirect(request, "/status", N_("The link is changed."))


async def revoke(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    await asyncio.to_thread(invitations.revoke, local_node_of(request), name)
    await audited(request, "configure", detail=f"peer {name} revoked")
    return pages.redirect(request, "/status", N_("The link is revoked."))
