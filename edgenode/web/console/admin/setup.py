"""The first steps at a site: what to type into the X-ray machine, and how far its first image has come."""

import asyncio
from typing import Any

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.model.errors import NotFound
from edgenode.runtime import device_log, devices
from edgenode.settings.dicom import DicomSettings
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.sync import status
from edgenode.sync.trust import invitations, pending
from edgenode.web import local_name
from edgenode.web.console import pages
from edgenode.web.console.admin.devices import USUAL_PORT
from edgenode.web.console.study.common import in_archive, row_of
from edgenode.web.context import audited, local_node_of, settings_of


async def page(request: web.Request) -> web.Response:
    local = local_node_of(request)
    node = local.config.get(NodeSettings)

    def gather(archive: Archive) -> dict[str, Any]:
        archive.try_catch_up_index()
        study, waiting = archive.index.studies.first_of_site(local.name), pending.waiting(local)
        calls = (one for some in device_log.calls(local.status_store).values() for one in some)
        call = next((one for one in calls if one.incoming and one.aet and one.requests), None)
        return {
            "addresses": local_name.addresses(node.listen),
            "parents": [link for link in status.links(local) if link.side == "parent" and not link.revoked],
            "joining": waiting and invitations.read_invitation(waiting).node,
            "problem": next((one.message for one in local.alarms.all() if one.key == pending.ALARM), None),
            "call": call,
            "is_registered": bool(call and devices.find(local.private, call.aet)),
            "row": study and row_of(archive, study),
        }

    return pages.render(
        request,
        "setup.html",
        dicom=local.config.get(DicomSettings),
        is_closed=local_name.is_loopback(node.listen),
        tablet=_tablet_address(request),
        usual_port=USUAL_PORT,
        **await in_archive(request, gather),
    )


async def give_invitation(request: web.Request) -> web.Response:
    text = (await pages.form_of(request)).get("invitation", "")
    await asyncio.to_thread(pending.keep, local_node_of(request), text)
    await audited(request, "configure", detail="invitation given")
    return pages.redirect(request, "/setup")


async def certificate_page(request: web.Request) -> web.Response:
    from edgenode.web import authority

    made = await asyncio.to_thread(authority.certificate, local_node_of(request).folder, _own_name(request))
    return pages.render(
        request, "certificate.html", fingerprint=authority.fingerprint(made), tablet=_tablet_address(request)
    )


async def certificate_file(request: web.Request) -> web.Response:
    from edgenode.web import authority

    made = await asyncio.to_thread(authority.certificate, local_node_of(request).folder, _own_name(request))
    return web.Response(body=authority.as_der(made), content_type="application/x-x509-ca-cert")


def _own_name(request: web.Request) -> str:
    if not _tablet_address(request):
        raise NotFound("This site has no certificate of its own to install.")
    return local_name.local_name(local_node_of(request).config.get(NodeSettings))


def _tablet_address(request: web.Request) -> str:
    """The `.local` name with the port, if the node's own authority signs for it."""
    config = local_node_of(request).config
    name = "" if settings_of(request).certificate else local_name.local_name(config.get(NodeSettings))
    return name and f"{name}:{config.get(HttpSettings).port}"
