"""A site as plain values, for `edgenode fleet`, the metrics and the console."""

from datetime import UTC, datetime

from edgenode.archive.local_node import LocalNode
from edgenode.model.alarm_kinds import headline
from edgenode.model.canonical import Json
from edgenode.runtime.run_lock import is_running
from edgenode.sync.fleet import sites
from edgenode.sync.fleet.reports import Health
from edgenode.sync.fleet.sites import Row


def rows(local: LocalNode, words: str = "") -> list[Row]:
    """The sites that have each of the words in their name, parent, role, version, state or alarms."""
    found, wanted = sites.listing(local, is_running=is_running(local.folder)), words.casefold().split()

    def text(row: Row) -> str:
        health = row.site.health or Health()
        return " ".join(
            [row.site.name, row.parent, health.role, health.version, row.state, *row.alarms]
        ).casefold()

    return [row for row in found if all(word in text(row) for word in wanted)]


def of(row: Row) -> Json:
    """Times are ISO, by this node's clock. What the site has not said is None."""
    site, health = row.site, row.site.health or Health()

    def before(age: int | None) -> str | None:
        return None if age is None else _iso(site.measured_at - age)

    said = {
        "reported_at": _iso(site.measured_at),
        "role": health.role,
        "version": health.version,
        "disk_free": health.disk_free,
        "disk_total": health.disk_total,
        "days_until_full": health.days_until_full,
        "backlog_studies": health.backlog_studies,
        "backlog_bytes": health.backlog_bytes,
        "oldest_unsent": before(health.backlog_age),
        "overdue_cases": health.overdue_cases,
        "last_backup": before(health.backup_age),
        "restarts": health.restarts,
        "clock_error": site.clock_error,
    }
    began = {kind: before(age) for kind, age in health.alarm_ages.items()} | {"silent": _iso(site.heard_at)}
    return {
        "name": site.name,
        "parent": row.parent,
        "state": row.state,
        "alarms": [
            {"key": kind, "message": str(headline(kind)), "since": began.get(kind)} for kind in row.alarms
        ],
        "connected": row.is_connected,
        "cut_off_by": row.cut_off_by or None,
        "by_courier": site.by_courier,
        "last_contact": None if row.is_connected else _iso(site.heard_at),
        **(said if site.health else dict.fromkeys(said)),
        "devices": {aet: before(age) for aet, age in health.device_ages.items()},
    }


def _iso(moment: int | None) -> str | None:
    return (
        f"{datetime.fromtimestamp(min(moment, 1 << 34), UTC):%Y-%m-%dT%H:%M:%SZ}"
        if moment and moment > 0
        else None
    )
