"""Queues the verification runs that the settings ask for in quiet hours."""

import secrets
from datetime import datetime, timedelta
from typing import get_args

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, BadConfig, NotFound
from edgenode.model.message import message
from edgenode.settings.verify import VerifySettings, Weekday
from edgenode.verify.compare import runs
from edgenode.verify.compare.runs import Plan

_DAY = timedelta(days=1)


def open_window(settings: VerifySettings, now: datetime) -> tuple[datetime, datetime] | None:
    """The start and end of the quiet hours that `now` is in."""
    start, end = (
        now.replace(hour=int(clock[:2]), minute=int(clock[3:]), second=0, microsecond=0)
        for clock in settings.quiet_hours.split("-")
    )
    length = (end - start) % _DAY or _DAY
    start -= _DAY * (start > now)
    is_day = not settings.weekdays or get_args(Weekday)[start.weekday()] in settings.weekdays
    return (start, start + length) if is_day and now < start + length else None


def queue_due(local: LocalNode, now: datetime) -> None:
    """Queues each archive once in a window, also on a machine that was off when the window opened."""
    settings = local.config.get(VerifySettings)
    if not (settings.archives and (window := open_window(settings, now))):
        return
    start, end = (moment.timestamp() for moment in window)
    recent = [run for run in runs.recent(local) if run.actor == runs.SCHEDULE and start <= run.began < end]
    due = [aet for aet in settings.archives if all(run.right != aet for run in recent)]
    since = now - timedelta(days=settings.recent_days)
    for aet in due:
        plan = Plan(
            archives=[aet],
            query={"StudyDate": f"{since:%Y%m%d}-"} if settings.recent_days else {},
            study_percent=settings.study_percent,
            image_percent=settings.image_percent,
            seed=secrets.randbelow(1_000_000),
            minutes=(end - now.timestamp()) / 60 / len(due),
        )
        try:
            runs.request(local, plan, runs.SCHEDULE)
        except (BadCall, BadConfig, NotFound) as error:
            problem = message("The comparison with {aet} cannot start. {error}", aet=aet, error=error)
            local.alarms.set(f"verify:{aet}", problem)
