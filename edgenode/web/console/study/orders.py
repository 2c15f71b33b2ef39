"""Orders for examinations, which modalities read as their worklist."""

from aiohttp import web

from edgenode.clinical import orders
from edgenode.model.message import N_
from edgenode.web.console import pages
from edgenode.web.console.study.common import MODALITIES, in_archive
from edgenode.web.context import audited, caller_of

MAX_LISTED = 200
STATES = {
    "scheduled": ("quiet", N_("Scheduled")),
    "in-progress": ("busy", N_("In progress")),
    "discontinued": ("warn", N_("Discontinued")),
    "completed": ("good", N_("Completed")),
    "cancelled": ("quiet", N_("Cancelled")),
}


async def listing(request: web.Request) -> web.Response:
    open_only = "all" not in request.query
    found = await in_archive(
        request, lambda archive: orders.listing(archive, open_only=open_only, limit=MAX_LISTED)
    )
    await audited(request, "search", detail="orders")
    return pages.render(request, "orders.html", states=STATES, open_states=orders.OPEN_STATES, orders=found)


async def form(request: web.Request) -> web.Response:
    """Shows the form for a new order. `?like=` takes a study's key, and fills in its patient."""
    like, sites = await in_archive(
        request, lambda archive: (archive.study(request.query.get("like", "")), orders.sites(archive))
    )
    if like:
        await audited(request, "view", [like.key])
    known = like.attributes | {"site": like.site} if like else {}
    return pages.render(request, "order.html", known=known, sites=sites, modalities=MODALITIES)


async def create(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    given = {keyword: fields.get(keyword, "") for keyword in orders.FIELDS}
    given |= {
        keyword: pages.name_from(fields, keyword) for keyword in ("PatientName", "ReferringPhysicianName")
    }
    site, author = fields.get("site", ""), caller_of(request).actor
    order = await in_archive(request, lambda archive: orders.create(archive, given, site=site, author=author))
    await audited(request, "store", [order.study], "order")
    return pages.redirect(request, "/orders", N_("The order is on the worklist."))


async def cancel(request: web.Request) -> web.Response:
    key, author = (await pages.form_of(request)).get("study", ""), caller_of(request).actor
    order = await in_archive(
        request, lambda archive: orders.cancel(archive, orders.get(archive, key), author=author)
    )
    await audited(request, "correct", [order.study], "order cancelled")
    return pages.redirect(request, "/orders", N_("The order is cancelled."))
