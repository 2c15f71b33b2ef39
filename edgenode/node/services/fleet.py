"""Watches the sites below this node: raises the alarm for silent ones, and queues alerts for new trouble."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import alerts
from edgenode.model.message import message
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import SETTINGS_CHANGED
from edgenode.runtime.status_store import HEALTH
from edgenode.sync.fleet import measuring, sites
from edgenode.sync.fleet.sites import Row

SILENT_ALARM = "silent"
_POLL_SECONDS = 2
_NAMES_SHOWN = 5
# An alarm that comes and goes sends one alert, until it has stayed away this long.
_QUIET_SECONDS = 6 * 3600
# Cases have alerts of their own.
_NO_ALERT = ("overdue", "critical")
_MIGRATIONS = (
    "CREATE TABLE fleet_alerted (site TEXT, kind TEXT, seen REAL NOT NULL, PRIMARY KEY (site, kind));",
)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    await asyncio.to_thread(measuring.record_start, node.local)
    async with supervised("Watching the sites below", partial(_keep_watching, node)):
        yield


async def _keep_watching(node: Node) -> None:
    started = time.monotonic()
    with node.events.subscribe(SETTINGS_CHANGED) as changes:
        while True:
            began = time.monotonic()
            if await asyncio.to_thread(review, node.local, began - started):
                await asyncio.sleep(_POLL_SECONDS + 50 * (time.monotonic() - began))
            else:
                await changes.wait()


def review(local: LocalNode, running_for: float) -> bool:
    """Brings the alarm, the alerts and the home page's counts up to date.

    Returns False if no site is below.
    """
    sites.forget_unlinked(local)
    sites.watch_children(local, running_for)
    rows = sites.listing(local)
    if silent := [row.site.name for row in rows if row.site.silent]:
        names = ", ".join(silent[:_NAMES_SHOWN]) + ", …" * (len(silent) > _NAMES_SHOWN)
        alarm = message(
            "Sites that have gone silent: {count} ({names}). Telephone them.", count=len(silent), names=names
        )
        local.alarms.set(SILENT_ALARM, alarm)
    else:
        local.alarms.clear(SILENT_ALARM)
    counts = {
        "sites": len(rows),
        "connected": sum(row.is_connected for row in rows),
        "troubled": sum(bool(row.alarms) for row in rows),
    }
    if counts != local.status_store.read(HEALTH).get("fleet"):
        local.status_store.publish(HEALTH, {"fleet": counts})
    _queue_alerts(local, rows)
    return bool(rows)


def _queue_alerts(local: LocalNode, rows: Sequence[Row]) -> None:
    local.private.ensure("fleet alerts", _MIGRATIONS)
    now, raised = (
        time.time(),
        {(row.site.name, kind) for row in rows for kind in row.alarms if kind not in _NO_ALERT},
    )
    seen = {(row[0], row[1]): abs(now - row[2]) for row in local.private.rows("SELECT * FROM fleet_alerted")}
    stale = [one for one in raised if seen.get(one, _QUIET_SECONDS) > _QUIET_SECONDS / 6]
    over = [one for one, age in seen.items() if one not in raised and age > _QUIET_SECONDS]
    if not (stale or over):
        return
    recipients = [one for one in alerts.recipients(local) if not one.account]
    with local.private.write() as db:
        for site, kind in sorted(raised - seen.keys()):
            event = "site-silent" if kind == "silent" else "site-alarm"
            for one in (one for one in recipients if one.wants(event, site)):
                alerts.enqueue(local, one.name, event, site)
        db.executemany("REPLACE INTO fleet_alerted VALUES (?, ?, ?)", [(*one, now) for one in stale])
        db.executemany("DELETE FROM fleet_alerted WHERE site = ? AND kind = ?", over)
