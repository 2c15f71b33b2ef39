"""The DICOM devices: which are registered, which have called, and why one does not work."""

import asyncio
from dataclasses import dataclass, replace

from aiohttp import web
from pydicom.uid import UID

from edgenode.archive.local_node import LocalNode
from edgenode.model.message import N_
from edgenode.runtime import device_log, devices
from edgenode.runtime.device_log import Call
from edgenode.runtime.devices import Device
from edgenode.settings.dicom import DicomSettings
from edgenode.web.console import pages
from edgenode.web.context import audited, local_node_of

USUAL_PORT = 104
_MAX_UNREGISTERED = 20


@dataclass(frozen=True)
class Row:
    """One AE title, with its registration if it has one, and its associations, the latest first."""

    aet: str
    device: Device | None
    calls: list[Call]

    @property
    def last_query(self) -> Call | None:
        return next((call for call in self.calls if call.query), None)

    @property
    def seen_at(self) -> str:
        """The address that it last called from."""
        return next((call.address for call in self.calls if call.incoming), "").removeprefix("::ffff:")

    @property
    def suggested_address(self) -> str:
        return Device(self.aet, self.seen_at, self.device.port if self.device else USUAL_PORT).address


def _rows(local: LocalNode) -> list[Row]:
    calls = device_log.calls(local.status_store)
    known = [Row(one.aet, one, calls.pop(one.aet, [])) for one in devices.registered(local.private)]
    others = [Row(aet, None, some) for aet, some in calls.items()]
    return [row for row in others if row.seen_at][:_MAX_UNREGISTERED] + known


async def listing(request: web.Request) -> web.Response:
    local = local_node_of(request)
    rows, settings = await asyncio.to_thread(_rows, local), local.config.get(DicomSettings)
    return pages.render(request, "devices.html", rows=rows, dicom=settings)


async def show(request: web.Request) -> web.Response:
    aet = request.query.get("aet", "")
    rows = await asyncio.to_thread(_rows, local_node_of(request))
    row = next((row for row in rows if row.aet == aet), Row(aet, None, []))
    return pages.render(request, "device.html", row=row, name_of=lambda uid: UID(uid).name)


async def register(request: web.Request) -> web.Response:
    """Registers a device, or changes its address and character set. Its other options stay."""
    local, fields = local_node_of(request), await pages.form_of(request)
    aet = devices.checked_title(fields.get("aet", ""))
    host, port = devices.parse_address(fields.get("address", ""))

    def save() -> Device:
        device = replace(devices.find(local.private, aet) or Device(aet, host, port), host=host, port=port)
        devices.add(local.private, replace(device, charset=fields.get("charset", device.charset).strip()))
        local.wakeup.notify()
        return device

    await audited(request, "configure", detail=f"device add {aet} {(await asyncio.to_thread(save)).address}")
    return pages.redirect(
        request, "/setup" if "next" in fields else "/devices", N_("The device is registered.")
    )


async def remove(request: web.Request) -> web.Response:
    local, aet = local_node_of(request), (await pages.form_of(request)).get("aet", "")

    def forget() -> None:
        if devices.find(local.private, aet):
            devices.remove(local.private, aet)
        device_log.forget(local.status_store, aet)
        local.wakeup.notify()

    await asyncio.to_thread(forget)
    await audited(request, "configure", detail=f"device remove {aet[:16]}")
    return pages.redirect(request, "/devices", N_("The device is removed."))
