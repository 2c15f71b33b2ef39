"""Sends this node's health, and that of the sites below it, to a parent, within a monthly allowance."""

import asyncio
import math
import time
from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass, field

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import NotFound
from edgenode.runtime.status_store import HEALTH
from edgenode.settings.link import LinkSettings
from edgenode.sync import messages
from edgenode.sync.custody import Caller
from edgenode.sync.fleet import measuring, sites
from edgenode.sync.fleet.reports import MAX_SITES, REPORT_VERSION, Report, Site
from edgenode.sync.fleet.sites import Row

MONTHLY_BYTES = 4_000_000
"""For a link with a budget. A hub with none may send this for itself, and a quarter of it for each site."""
REQUEST_BYTES = 3000
"""What a report takes beside its body, on a new connection: 1,850 bytes of TLS and HTTP, and their
packets.
"""
HEARTBEAT_SECONDS = 2 * 3600
_MONTH_SECONDS = 31 * 86400
# The allowance can be saved up to this share. Half of that is kept for new alarms and the regular report.
_SAVED_SHARE = 1 / 16
_SITE_BYTES = 250
_LEAST_SPARE_BYTES = 10_000
_POLL_SECONDS = 3
_SAVE_SECONDS = 600


def whole_report(local: LocalNode) -> Report:
    """For a courier's drive, where size does not matter."""
    below = [row.site for row in sites.listing(local)[:MAX_SITES]]
    return Report(REPORT_VERSION, int(time.time()), measuring.measure(local), below)


@dataclass
class Reporter:
    """Decides what one parent is told, and when. A new alarm goes at once, and figures every two hours."""

    local: LocalNode
    parent: str
    _sent: dict[str, tuple[Row, float]] = field(default_factory=dict)
    """The last word on each site that the parent has, with the monotonic time at which it went."""
    _own: tuple[Set[str], float] = (frozenset(), -math.inf)
    """The same for this node's own alarms."""
    _credit: tuple[float, float, float] | None = None
    """The bytes that may be sent, with the monotonic times at which that was worked out and last saved."""

    async def step(self, client: Caller) -> None:
        began = time.monotonic()
        report, rows = await asyncio.to_thread(self.next_report, began)
        pause = _POLL_SECONDS + 20 * (time.monotonic() - began)
        if report:
            with suppress(NotFound):  # The parent's release has no fleet.
                await client.call("POST", "/v1/health", dict, report)
            self.mark_sent(report, rows, began)
        await asyncio.sleep(pause)

    def next_report(self, now: float) -> tuple[Report | None, list[Row]]:
        """The report that is due, if the allowance has room for it.

        It is charged even if it never arrives.
        """
        rows = sites.listing(self.local)
        is_metered = self.local.config.get(LinkSettings).monthly_budget_mb
        monthly = MONTHLY_BYTES * (1 if is_metered else 1 + len(rows) / 4)
        credit = self._earn(monthly, now)
        spare = credit - monthly * _SAVED_SHARE / 2 - REQUEST_BYTES
        alarms, (told, told_at) = set(measuring.alarms(self.local)), self._own
        is_due = now - told_at >= HEARTBEAT_SECONDS
        urgent, soon, regular = self._news(rows, now)
        may_hurry = spare > _LEAST_SPARE_BYTES and (soon or told - alarms)
        if credit < REQUEST_BYTES or not (is_due or urgent or alarms - told or may_hurry):
            return None, []
        chosen = urgent[: int(credit - REQUEST_BYTES) // _SITE_BYTES]
        chosen = (chosen + (soon + regular)[: max(0, int(spare) // _SITE_BYTES - len(chosen))])[:MAX_SITES]
        if not (chosen or is_due or alarms != told):
            return None, []
        health = measuring.measure(self.local) if is_due or alarms != told else None
        report = Report(REPORT_VERSION, int(time.time()), health, [row.site for row in chosen])
        self._keep(
            credit - REQUEST_BYTES - len(messages.encode(report, messages.PACKED_JSON)), now, saved=True
        )
        return report, chosen

    def mark_sent(self, report: Report, rows: list[Row], now: float) -> None:
        self._sent |= {row.site.name: (row, now) for row in rows}
        if report.health:
            self._own = set(report.health.alarm_ages), now

    def _news(self, rows: list[Row], now: float) -> tuple[list[Row], list[Row], list[Row]]:
        """The sites with a new alarm; those that changed in a way that people wait for; and the
        rest that are due.
        """
        urgent, soon, regular = [], [], []
        for row in rows:
            before, at = self._sent.get(row.site.name) or (Row(Site(row.site.name), "", "", []), -math.inf)
            if set(row.alarms) - set(before.alarms):
                urgent.append(row)
            elif _outline(row) != _outline(before):
                soon.append((at, row))
            elif row.site != before.site and now - at >= HEARTBEAT_SECONDS:
                regular.append((at, row))
        longest_waiting = (
            [row for _, row in sorted(some, key=lambda one: one[0])] for some in (soon, regular)
        )
        return urgent, next(longest_waiting), next(longest_waiting)

    def _earn(self, monthly: float, now: float) -> float:
        """The allowance grows only while the node runs, so neither restarts nor a wrong clock add to it."""
        most = monthly * _SAVED_SHARE
        if self._credit is None:
            self._credit = self.local.status_store.read(HEALTH).get(f"credit:{self.parent}", most), now, now
        credit, then, saved_at = self._credit
        credit = min(most, credit + (now - then) * monthly / _MONTH_SECONDS)
        self._keep(credit, now, saved=now - saved_at > _SAVE_SECONDS)
        return credit

    def _keep(self, credit: float, now: float, *, saved: bool) -> None:
        self._credit = credit, now, now if saved or not self._credit else self._credit[2]
        if saved:
            self.local.status_store.publish(HEALTH, {f"credit:{self.parent}": credit})


def _outline(row: Row) -> object:
    return row.alarms, row.site.connected, bool(row.site.health)
