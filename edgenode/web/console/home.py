"""The page of connections: alarms, links, traffic and disk space."""

import time
from datetime import datetime
from typing import Any

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.model.canonical import Json
from edgenode.runtime.status_store import HEALTH
from edgenode.sync import activity
from edgenode.sync.status import status
from edgenode.sync.trust import invitations
from edgenode.web.access import Permission
from edgenode.web.console import pages
from edgenode.web.console.study.common import in_archive
from edgenode.web.context import caller_of, local_node_of

# A night without power is ordinary. Longer than this, somebody should telephone.
QUIET_SECONDS = 24 * 3600
# Seconds in a column, the number of columns, and how a column is labelled.
TRAFFIC_SPANS = {"hours": (300, 24, "%H:%M"), "day": (3600, 24, "%H:%M"), "month": (86400, 30, "%Y-%m-%d")}
# The worst comes first, in lists too.
_STATES = ("quiet", "down", "troubled", "sending", "receiving", "idle", "revoked")


def link_state(link: Json, now: float) -> str:
    if link["revoked"]:
        return "revoked"
    if not link["up"]:
        contact = link["last_contact"] and datetime.fromisoformat(link["last_contact"]).timestamp()
        return "quiet" if contact and now - contact > QUIET_SECONDS else "down"
    if link["problems"] or link["refused"]:
        return "troubled"
    return "sending" if link["send"]["objects"] else "receiving" if link["receive"]["objects"] else "idle"


def fleet_counts(local: LocalNode) -> dict[str, int]:
    """How many sites are below this node, how many are connected, and how many have an alarm."""
    return dict(local.status_store.read(HEALTH).get("fleet", {}))


def _traffic(local: LocalNode, span: str, now: float) -> tuple[list[str], list[int], list[int]]:
    step, count, label = TRAFFIC_SPANS[span]
    starts = [(int(now) // step - back) * step for back in reversed(range(count))]
    moved = {start: (sent, received) for start, sent, received in activity.traffic(local, starts[0], step)}
    sent, received = zip(*(moved.get(start, (0, 0)) for start in starts), strict=True)
    return [time.strftime(label, time.localtime(start)) for start in starts], list(sent), list(received)


async def page(request: web.Request) -> web.Response:
    local, caller, now = local_node_of(request), caller_of(request), time.time()
    span = next((name for name in TRAFFIC_SPANS if name == request.query.get("traffic")), "day")

    def gather(archive: Archive) -> dict[str, Any]:
        report = status(local)
        links = [link | {"state": link_state(link, now)} for link in report["links"]]
        return {
            "report": report,
            "fleet": fleet_counts(local),
            "links": sorted(links, key=lambda link: (_STATES.index(link["state"]), link["name"])),
            "invited": list(invitations.invited(local)) if caller.may(Permission.MANAGE) else [],
            "traffic": _traffic(local, span, now),
        }

    return pages.render(request, "home.html", span=span, **await in_archive(request, gather))
