"""The link with the record system: refused and waiting messages, and procedure codes with no modality."""

import asyncio

from aiohttp import web

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import orders
from edgenode.model import typed
from edgenode.model.errors import BadConfig
from edgenode.model.message import N_
from edgenode.records import inbox, outbox, procedures
from edgenode.records.incoming_orders import CODE
from edgenode.settings.hl7 import Hl7Settings
from edgenode.web.console import pages
from edgenode.web.context import audited, local_node_of

_SHOWN = 50


async def page(request: web.Request) -> web.Response:
    values = await asyncio.to_thread(_gather, local_node_of(request))
    await audited(request, "view", detail="refused HL7 messages")
    return pages.render(
        request, "records.html", modalities=sorted(typed.MODALITIES - typed.ADDED_MODALITIES), **values
    )


def _gather(local: LocalNode) -> dict[str, object]:
    try:
        table, problem = procedures.read(local.folder), None
    except BadConfig as error:
        table, problem = {}, error.message
    ordered = (
        one.attributes for one in orders.listing(local.archive, site=local.name, open_only=False, limit=500)
    )
    unfinished = outbox.unfinished(local)
    return {
        "settings": local.config.get(Hl7Settings),
        "alarms": [
            one.message for one in local.alarms.all() if one.key in ("records:down", "records:sender")
        ],
        "table_problem": problem,
        "refused": inbox.refused(local, _SHOWN),
        "refused_count": inbox.count(local),
        "unsent": [(one, local.archive.study(one.study)) for one in unfinished[:_SHOWN]],
        "unsent_count": len(unfinished),
        "unknown": {
            one[CODE]: one.get(orders.DESCRIPTION, "")
            for one in ordered
            if one.get(CODE) and not one.get("Modality") and not procedures.modality_of(table, one[CODE])
        },
    }


async def dismiss(request: web.Request) -> web.Response:
    local, fields = local_node_of(request), await pages.form_of(request)
    if "outbox" in fields:
        item = await asyncio.to_thread(outbox.dismiss, local, pages.whole_number(fields, "outbox"))
        await audited(request, "configure", [item.study], "HL7 message dismissed")
    else:
        await asyncio.to_thread(
            inbox.dismiss, local, None if "all" in fields else pages.whole_number(fields, "refused")
        )
        await audited(request, "configure", detail="HL7 message dismissed")
    return pages.redirect(request, "/records", N_("It is saved."))


async def retry(request: web.Request) -> web.Response:
    await asyncio.to_thread(outbox.retry, local_node_of(request))
    local_node_of(request).wakeup.notify()
    return pages.redirect(request, "/records")


async def save_code(request: web.Request) -> web.Response:
    fields, folder = await pages.form_of(request), local_node_of(request).folder
    await asyncio.to_thread(procedures.save, folder, fields.get("code", ""), fields.get("modality", ""))
    await audited(request, "configure", detail="procedure code")
    return pages.redirect(request, "/records", N_("It is saved."))
