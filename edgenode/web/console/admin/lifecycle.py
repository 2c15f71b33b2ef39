"""Pages for changes to the network. Each says what it will do, and does it when its form is sent."""

import asyncio
from collections.abc import Callable, Mapping
from itertools import islice

from aiohttp import web

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import NotFound
from edgenode.model.message import N_, message
from edgenode.model.plan import Plan
from edgenode.runtime import retirement
from edgenode.sync.lifecycle import cloned, links, retiring
from edgenode.sync.trust import peers
from edgenode.verify import unreachable
from edgenode.web.console import pages
from edgenode.web.context import audited, local_node_of

_MAX_ROWS = 500
_OF_A_LINK: dict[str, tuple[str, Callable[[LocalNode, str], Plan]]] = {
    "replace": (N_("Replace its computer"), links.plan_replacement),
    "move": (N_("Move to another hub"), links.plan_move),
    "erase": (N_("Revoke it and erase its copies"), links.plan_erasure),
}
_OF_THIS_NODE: dict[str, tuple[str, Callable[[LocalNode], Plan]]] = {
    "retire": (N_("Retire this node"), retiring.plan),
    "new-site": (N_("Make this copy a new site"), cloned.plan_new_site),
    "take-over": (N_("Make this copy the real node"), cloned.plan_takeover),
}


async def lost(request: web.Request) -> web.Response:
    studies = await asyncio.to_thread(unreachable.studies, local_node_of(request).archive)
    line = message("Studies with images that no linked node holds: {count}.", count=len(studies))
    return await _render(request, N_("Lost studies"), Plan([line], studies))


async def show(request: web.Request) -> web.Response:
    local, change, name = (
        local_node_of(request),
        request.query.get("change", ""),
        request.query.get("link", ""),
    )
    if change in _OF_A_LINK:
        title, plan_for = _OF_A_LINK[change]
        plan = await asyncio.to_thread(plan_for, local, name)
        joins = change != "erase" and peers.named(local, name).side == "parent"
        return await _render(request, title, plan, change=change, link=name, joins=joins)
    if change in _OF_THIS_NODE:
        title, plan_of = _OF_THIS_NODE[change]
        return await _render(request, title, await asyncio.to_thread(plan_of, local), change=change)
    return pages.render(request, "changes.html", choices={key: one[0] for key, one in _OF_THIS_NODE.items()})


async def carry_out(request: web.Request) -> web.Response:
    local, fields = local_node_of(request), await pages.form_of(request)
    change, name = fields.get("change", ""), fields.get("link", "")
    response = await (_change_link if change in _OF_A_LINK else _change_node)(request, local, change, fields)
    await audited(request, "configure", detail=f"{change} {name}".strip())
    return response


async def _change_link(
    request: web.Request, local: LocalNode, change: str, fields: Mapping[str, str]
) -> web.Response:
    name, invitation, via = (fields.get(key, "").strip() for key in ("link", "invitation", "via"))
    if change == "erase":
        await asyncio.to_thread(links.erase_reader, local, name)
    elif change == "move":
        await links.move(local, name, invitation, via)
    elif invitation:
        await links.replace_parent(local, name, invitation, via)
    else:
        secret = await asyncio.to_thread(links.replace_child, local, name)
        return pages.render(request, "secret.html", kind="invitation", name=name, secret=secret)
    return pages.redirect(request, "/changes", N_("The link is changed."))


async def _change_node(
    request: web.Request, local: LocalNode, change: str, fields: Mapping[str, str]
) -> web.Response:
    if change == "new-site":
        await asyncio.to_thread(cloned.request_new_site, local, fields.get("name", "").strip())
        done = message("This node restarts under its new name. In a minute, sign in again and join its hub.")
    elif change == "take-over":
        await asyncio.to_thread(cloned.take_over, local)
        done = message("This node syncs again when it next connects.")
    elif change == "stay":
        await asyncio.to_thread(retiring.cancel, local)
        done = message("This node takes new images again.")
    elif change == "retire":
        await asyncio.to_thread(retiring.begin, local)
        if left := await retiring.try_to_finish(local, anyway="anyway" in fields):
            return await _render(request, N_("Not retired yet. Try again in a while."), left, change=change)
        done = message("Retired. This node can be switched off. Its disk still holds patient data.")
    else:
        raise NotFound("There is no such change.")
    return await _render(request, N_("Done"), Plan([done]))


async def _render(request: web.Request, title: str, plan: Plan, **values: object) -> web.Response:
    local, keys = local_node_of(request), list(islice(plan.studies, _MAX_ROWS))
    studies = await asyncio.to_thread(local.archive.index.studies.with_keys, keys)
    if keys:
        await audited(request, "search", studies=keys, detail="studies at risk")
    values = {
        "change": "",
        "link": "",
        "joins": False,
        "retiring": retirement.has_begun(local.private),
    } | values
    return pages.render(request, "change.html", title=title, plan=plan, studies=studies, **values)
