"""Keeps the latest word on each site below this node, and lists them, the worst first.

There is one row for each site and each child that it is linked through, so the table does not grow with time.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from edgenode.archive.local_node import LocalNode
from edgenode.model import alarm_kinds
from edgenode.settings.fleet import FleetSettings
from edgenode.storage.sqlite import Database
from edgenode.sync import activity
from edgenode.sync.fleet.reports import Report, Site
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

CLOCK_SLACK_SECONDS = 300
_DAY = 86400
_FILLING_DAYS = 14
_MIGRATIONS = (
    """CREATE TABLE fleet (
           child TEXT, name TEXT, first_seen INTEGER NOT NULL, body BLOB NOT NULL,
           PRIMARY KEY (child, name)) WITHOUT ROWID;""",
)
_decode = msgspec.json.Decoder(Site).decode


@dataclass(frozen=True, slots=True)
class Row:
    """A site, as this node shows it."""

    site: Site
    parent: str
    cut_off_by: str
    """A hub between it and this node that is not connected. What is known of the site is then old."""
    alarms: list[str]
    """Their kinds, the worst first."""

    @property
    def state(self) -> str:
        if self.alarms:
            return "silent" if self.site.silent else "alarm"
        if self.cut_off_by or self.site.connected is None:
            return "unknown"
        if not (self.site.connected or self.site.by_courier):
            return "offline"
        return "ok" if self.site.health else "unknown"

    @property
    def is_connected(self) -> bool:
        return bool(self.site.connected) and not self.cut_off_by


STATES = ("silent", "alarm", "offline", "unknown", "ok")


def children(local: LocalNode) -> list[Peer]:
    """The nodes linked to this one. A research link is left out, as neither end may learn of the other."""
    linked = (peer for peer in peers.all_peers(local) if peer.side == "child" and not peer.revoked)
    return [peer for peer in linked if not peer.scope.project and peer.role != peers.COUCHDB_CLIENT]


def record(local: LocalNode, child: Peer, report: Report, *, by_courier: bool = False) -> None:
    """Stores what a child says of itself, and of the sites that are proven to be below it."""
    if child.scope.project or child.role == peers.COUCHDB_CLIENT:
        return
    now = int(time.time())
    # A drive has been on the road for an unknown time, so it says nothing of the sender's clock.
    ahead = 0 if by_courier else report.time - now
    below = peers.nodes_below(local, child.name) - {child.node} if report.below else set()
    found = [_by_our_clock(site, ahead, by_courier) for site in report.below if site.name in below]
    with _table(local).write():
        own = _one(local, child) or Site(child.node)
        if report.health and not (by_courier and own.connected):
            own = replace(own, health=report.health, measured_at=min(now, report.time - ahead))
            own = replace(own, clock_error=None if by_courier else ahead, by_courier=by_courier)
            found.append(replace(own, heard_at=now, silent=False, connected=not by_courier))
        _save(local, [(child.name, site) for site in found])


def _by_our_clock(site: Site, ahead: int, by_courier: bool) -> Site:
    return replace(
        site,
        measured_at=site.measured_at and site.measured_at - ahead,
        heard_at=site.heard_at and site.heard_at - ahead,
        clock_error=None if site.clock_error is None else site.clock_error + ahead,
        connected=site.connected and not by_courier,
        by_courier=site.by_courier or by_courier,
    )


def watch_children(local: LocalNode, running_for: float) -> None:
    """Records which children are connected, and which have been silent too long. The running node calls it.

    After a start, children get a few minutes to call: the silence may have been this node's own.
    """
    settings, notices, now = local.config.get(FleetSettings), activity.notices(local), int(time.time())
    linked, changed = children(local), []
    with _table(local).write() as db:
        known = {
            row[0]: row for row in db.execute("SELECT name, first_seen, body FROM fleet WHERE child = name")
        }
        for child in linked:
            _, first_seen, body = known.get(child.name, ("", now, b""))
            before, notice = (
                _decode(body) if body else Site(child.node),
                notices.get(child.name, activity.Notice()),
            )
            site = replace(before, connected=notice.up, by_courier=before.by_courier and not notice.up)
            if not notice.up:
                site = replace(site, heard_at=max(int(notice.last_contact or 0), site.heard_at or 0) or None)
            limit = settings.courier_days * _DAY if site.by_courier else settings.silent_hours * 3600
            is_late = not notice.up and abs(now - (site.heard_at or first_seen)) > limit
            site = replace(site, silent=is_late and (before.silent or running_for > min(limit, 300)))
            if site != before:
                changed.append((child.name, site))
        _save(local, changed)


def forget_unlinked(local: LocalNode) -> None:
    below = peers.linked_below(local)
    rows = _table(local).rows("SELECT child, name FROM fleet")
    if gone := [tuple(row) for row in rows if row[1] not in below.get(row[0], ())]:
        with _table(local).write() as db:
            db.executemany("DELETE FROM fleet WHERE child = ? AND name = ?", gone)


def listing(local: LocalNode, *, is_running: bool = True) -> list[Row]:
    """Every site that is linked below this node, on any tier, whether or not it has said anything."""
    names = {child.name for child in children(local)}
    if not names:
        return []
    said = {(row[0], row[1]): row[2] for row in _table(local).rows("SELECT child, name, body FROM fleet")}
    cut_off: dict[tuple[str, str], str] = {}
    best: dict[str, Row] = {}
    for child, name, parent in peers.links_below(local):
        if child not in names:
            continue
        site = _decode(said[child, name]) if (child, name) in said else Site(name)
        by = cut_off.get((child, parent), "" if is_running else local.name)
        cut_off[child, name] = by or (name if site.connected is False and not site.by_courier else "")
        row = Row(site, parent, by, _alarms(site))
        # A site with two parents is as well as the better of its two ways says.
        best[name] = max(row, best.get(name, row), key=_freshness)
    return sorted(best.values(), key=_badness)


def _freshness(row: Row) -> tuple[bool, bool, int]:
    return row.is_connected, not row.site.silent, row.site.measured_at


def _badness(row: Row) -> tuple[int, int, str]:
    worst = alarm_kinds.rank(row.alarms[0]) if row.alarms else 0
    return STATES.index(row.state), worst, row.site.name.casefold()


def _alarms(site: Site) -> list[str]:
    kinds = {"silent"} if site.silent else set()
    if health := site.health:
        is_filling = health.days_until_full is not None and health.days_until_full < _FILLING_DAYS
        derived = {
            "filling": is_filling and "disk" not in health.alarm_ages,
            "backlog": (health.backlog_age or 0) > _DAY and not site.by_courier,
            "overdue": health.overdue_cases > 0,
            "clock": abs(site.clock_error or 0) > CLOCK_SLACK_SECONDS,
        }
        kinds |= {*health.alarm_ages, *(kind for kind, holds in derived.items() if holds)}
    return sorted(kinds, key=lambda kind: (alarm_kinds.rank(kind), kind))


def _one(local: LocalNode, child: Peer) -> Site | None:
    row = _table(local).one("SELECT body FROM fleet WHERE child = ? AND name = ?", (child.name, child.node))
    return _decode(row[0]) if row else None


def _save(local: LocalNode, sites: Iterable[tuple[str, Site]]) -> None:
    with _table(local).write() as db:
        db.executemany(
            "INSERT INTO fleet VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET body = excluded.body",
            [(child, site.name, int(time.time()), msgspec.json.encode(site)) for child, site in sites],
        )


def _table(local: LocalNode) -> Database:
    local.status_store.db.ensure("fleet", _MIGRATIONS)
    return local.status_store.db
