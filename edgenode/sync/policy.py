"""Applies the `[link]` settings: what may travel to and from the parents now, and how fast."""

import asyncio
import re
import time
from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from datetime import time as TimeOfDay

from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import LAST_RANK, URGENT_RANKS
from edgenode.model.message import NO_MESSAGE, message
from edgenode.settings.link import LinkSettings
from edgenode.sync import activity
from edgenode.sync.trust import peers

BUDGET_ALARM = "budget"
_SLICES_PER_SECOND = 4
_YEAR_SECONDS = 366 * 86400


class Policy:
    """The current limits. All links to parents share one, since they share one connection."""

    def __init__(self, local: LocalNode) -> None:
        self._local = local
        self._free_at = 0.0
        self.last_rank = LAST_RANK
        """Objects of a higher rank wait."""
        self.why = NO_MESSAGE

    def review(self) -> None:
        local, settings, now = self._local, self._local.config.get(LinkSettings), datetime.now()
        if settings.monthly_budget_mb and used_this_month(local, now) >= settings.monthly_budget_mb * 10**6:
            self.last_rank = URGENT_RANKS
            self.why = message("This month's data budget is used up. Only urgent studies and reports travel.")
            local.alarms.set(
                BUDGET_ALARM, message("{why} To go on, raise link.monthly_budget_mb.", why=self.why)
            )
            return
        local.alarms.clear(BUDGET_ALARM)
        if is_bulk_time(settings.bulk_windows, now.time()):
            self.last_rank, self.why = LAST_RANK, NO_MESSAGE
        else:
            self.last_rank = LAST_RANK - 1
            self.why = message(
                "Full images wait for the bulk window ({windows}).", windows=", ".join(settings.bulk_windows)
            )

    async def paced(self, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        async for chunk in chunks:
            rate = self._local.config.get(LinkSettings).max_kbit_per_second * 125
            if not rate:
                yield chunk
                continue
            # In slices, so that a low cap is never mistaken for a stall.
            step = max(1, rate // _SLICES_PER_SECOND)
            for start in range(0, len(chunk), step):
                piece, now = chunk[start : start + step], time.monotonic()
                begin = max(self._free_at, now - 1 / _SLICES_PER_SECOND)
                self._free_at = begin + len(piece) / rate
                await asyncio.sleep(self._free_at - now)
                yield piece


def window_times(window: str) -> tuple[TimeOfDay, TimeOfDay]:
    start, end = (TimeOfDay(int(hour), int(minute)) for hour, minute in re.findall(r"(\d+):(\d+)", window))
    return start, end


def is_bulk_time(windows: list[str], now: TimeOfDay) -> bool:
    spans = map(window_times, windows)
    return not windows or any(a <= now < b if a < b else not b <= now < a for a, b in spans)


def month_start(now: datetime, day: int) -> datetime:
    month = now if now.day >= day else now.replace(day=1) - timedelta(days=1)
    return month.replace(day=day, hour=0, minute=0, second=0, microsecond=0)


def used_this_month(local: LocalNode, now: datetime) -> int:
    since = month_start(now, local.config.get(LinkSettings).budget_day).timestamp()
    return sum(
        sent + received
        for peer in peers.parents(local)
        for _, sent, received in activity.traffic(local, since, _YEAR_SECONDS, peer.name)
    )
