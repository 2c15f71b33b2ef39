"""One withheld image: drawing masks on it, and releasing or refusing it."""

import asyncio
import re

from aiohttp import web

from edgenode.deid.pixels import models
from edgenode.deid.project import copier, projects, review
from edgenode.model.errors import BadCall
from edgenode.model.message import N_
from edgenode.web.console import pages
from edgenode.web.console.research.projects import to_project
from edgenode.web.console.study.common import actor_of
from edgenode.web.context import local_node_of

_BOX = re.compile(r"[\s,]*" + r"[\s,]+".join([r"([0-9]{1,6})"] * 4) + r"[\s,]*")


def _named(request: web.Request) -> tuple[str, int]:
    return request.match_info["project"], pages.whole_number(request.match_info, "item")


def _boxes(text: str) -> list[list[int]]:
    lines = [_BOX.fullmatch(line) for line in text.splitlines() if line.strip()]
    if not all(lines):
        raise BadCall("Each line of the masks must be four whole numbers: left, top, width and height.")
    return [[int(number) for number in line.groups()] for line in lines if line]


async def show(request: web.Request) -> web.Response:
    local, (name, number) = local_node_of(request), _named(request)
    item = await asyncio.to_thread(review.item, local, name, number)
    boxes = (
        await asyncio.to_thread(review.propose, local, name, number)
        if "propose" in request.query
        else item.proposed
    )
    return pages.render(
        request, "review.html", name=name, item=item, boxes=boxes, can_propose=models.available()
    )


async def picture(request: web.Request) -> web.Response:
    frame = pages.whole_number(request.query, "frame", 1) - 1
    data = await asyncio.to_thread(
        review.picture, local_node_of(request), *_named(request), frame, by=actor_of(request)
    )
    return web.Response(body=data, content_type="image/png")


async def decide(request: web.Request) -> web.Response:
    local, (name, number), by = local_node_of(request), _named(request), actor_of(request)
    fields = await pages.form_of(request)
    verdict = fields.get("verdict")
    if verdict == "refuse":
        await asyncio.to_thread(review.refuse, local, name, number, by=by)
        return to_project(request, N_("It is kept out of the project."))
    if verdict != "approve":
        raise BadCall("The form could not be read. Reload the page and try again.")
    release = review.add_mask if "whole_device" in fields else review.approve
    await asyncio.to_thread(release, local, name, number, _boxes(fields.get("boxes", "")), by=by)
    if reason := await asyncio.to_thread(copier.make_now, local, name, number):
        raise BadCall("It is still withheld. {reason}", reason=reason)
    if (await asyncio.to_thread(projects.get, local, name)).policy.sign_off:
        return to_project(request, N_("It is approved, and waits for sign-off."))
    return to_project(request, N_("It is released to the project."))


async def remove_mask(request: web.Request) -> web.Response:
    name, mask = request.match_info["project"], pages.whole_number(request.match_info, "mask")
    await asyncio.to_thread(review.remove_mask, local_node_of(request), name, mask, by=actor_of(request))
    return to_project(request, N_("The mask is removed, and what it released is withdrawn."))
