"""Who gets alerts, and testing that they do."""

import asyncio

from aiohttp import web

from edgenode.clinical import alerts
from edgenode.model.message import N_
from edgenode.web import alert_text, readers
from edgenode.web.console import pages
from edgenode.web.context import audited, local_node_of


async def page(request: web.Request) -> web.Response:
    local = local_node_of(request)
    recipients, accounts = await asyncio.to_thread(
        lambda: (
            [(one, len(alerts.waiting(local, one.name))) for one in alerts.recipients(local)],
            [(reader.account, reader.name) for reader in readers.all_readers(local)],
        )
    )
    address = alert_text.console_url(local)
    return pages.render(
        request,
        "alerts.html",
        recipients=recipients,
        events=alerts.EVENTS,
        accounts=accounts,
        address=address,
    )


async def add(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    name, url, site, account = (fields.get(key, "").strip() for key in ("name", "url", "site", "account"))
    recipient = alerts.Recipient(
        name, url, fields.getall("event", []), site, account, pages.language_of(request)
    )
    await asyncio.to_thread(alert_text.add_recipient, local_node_of(request), recipient)
    await audited(request, "configure", detail=f"alerts to {name} added")
    return pages.redirect(request, "/alerts", N_("It is saved."))


async def send_test(request: web.Request) -> web.Response:
    local = local_node_of(request)
    await asyncio.to_thread(
        lambda: alert_text.send_test(local, alerts.get(local, request.match_info["name"]))
    )
    return pages.redirect(request, "/alerts", N_("The test alert is sent. Check that it arrived."))


async def remove(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    await asyncio.to_thread(alerts.remove, local_node_of(request), name)
    await audited(request, "configure", detail=f"alerts to {name} removed")
    return pages.redirect(request, "/alerts", N_("It is saved."))
