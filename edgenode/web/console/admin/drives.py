"""Backups and courier trips on a USB drive. The running node does the work, and this page follows it."""

import asyncio

from aiohttp import web

from edgenode.model.message import N_
from edgenode.runtime import drives
from edgenode.runtime.drives import Job
from edgenode.runtime.status_store import HEALTH
from edgenode.settings.node import NodeSettings
from edgenode.sync.trust import invitations, join, peers, pending
from edgenode.verify.backup import plan
from edgenode.web.console import pages
from edgenode.web.context import audited, local_node_of


async def page(request: web.Request) -> web.Response:
    local = local_node_of(request)

    def gather() -> dict[str, object]:
        linked = [
            one for one in peers.all_peers(local) if not one.revoked and one.role != peers.COUCHDB_CLIENT
        ]
        names = [one.name for one in sorted(linked, key=lambda one: one.side != "parent")]
        waiting = pending.waiting(local)
        return {
            "drives": drives.mounted(local.config.get(NodeSettings).drives, local.folder),
            "job": drives.last_job(local.status_store),
            "has_plan": bool(plan.passphrase(local)),
            "last_backup": local.status_store.read(HEALTH).get("backup"),
            "peers": [invitations.read_invitation(waiting).node, *names] if waiting else names,
            "has_parent": bool(waiting or peers.parents(local)),
        }

    return pages.render(request, "drives.html", **await asyncio.to_thread(gather))


async def back_up(request: web.Request) -> web.Response:
    local, fields = local_node_of(request), await pages.form_of(request)
    drive = await _drive(request, fields.get("drive", ""))
    if not plan.passphrase(local):
        await asyncio.to_thread(
            plan.set_passphrase, local, fields.get("password", ""), fields.get("again", "")
        )
    return await _ask(request, Job("backup", drive))


async def stop_backups(request: web.Request) -> web.Response:
    await asyncio.to_thread(plan.stop, local_node_of(request))
    local_node_of(request).wakeup.notify()
    await audited(request, "configure", detail="daily backups stopped")
    return pages.redirect(request, "/drives", N_("Daily backups are stopped."))


async def carry(request: web.Request) -> web.Response:
    local, fields = local_node_of(request), await pages.form_of(request)
    drive, name, waiting = (
        await _drive(request, fields.get("drive", "")),
        fields.get("peer", ""),
        pending.waiting(local),
    )
    if waiting and name == invitations.read_invitation(waiting).node and not peers.find(local, name):
        await join.join(local, waiting, peers.Scope(), by_courier=True)
    return await _ask(request, Job("courier", drive, name))


async def _drive(request: web.Request, path: str) -> str:
    local = local_node_of(request)
    return str(
        (
            await asyncio.to_thread(drives.chosen, local.config.get(NodeSettings).drives, local.folder, path)
        ).path
    )


async def _ask(request: web.Request, job: Job) -> web.Response:
    await asyncio.to_thread(drives.ask, local_node_of(request).status_store, job)
    local_node_of(request).wakeup.notify()
    await audited(request, "export", detail=f"{job.kind} on {job.drive}")
    return pages.redirect(request, "/drives")
