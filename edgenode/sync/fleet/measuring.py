"""Measures this node's own health."""

import shutil
import time
from contextlib import suppress
from datetime import datetime
from typing import Any

from edgenode import __version__
from edgenode.archive.cache import eviction
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import inbox
from edgenode.index.queries.cases import Selection
from edgenode.model.alarm_kinds import kind_of
from edgenode.model.errors import EdgenodeError
from edgenode.runtime import device_log, devices
from edgenode.runtime.status_store import HEALTH
from edgenode.settings.cache import CacheSettings
from edgenode.settings.node import NodeSettings
from edgenode.sync import activity, status
from edgenode.sync.catalog import refusals
from edgenode.sync.fleet.reports import MAX_ALARMS, MAX_DEVICES, Health
from edgenode.sync.trust import peers

_HOUR, _DAY = 3600, 86400
_TREND_SECONDS = 14 * _DAY
# A clinic works by day, so a shorter trend would take one busy morning for the usual rate.
_LEAST_TREND_SECONDS = _DAY
_RESTART_SECONDS = 7 * _DAY
_STARTS_KEPT = 1000


def record_start(local: LocalNode) -> None:
    starts = [*_facts(local).get("starts", []), int(time.time())]
    local.status_store.publish(HEALTH, {"starts": starts[-_STARTS_KEPT:]})


def alarms(local: LocalNode) -> dict[str, float]:
    """The kinds of alarm that are up, each with the time that it began. This is cheap to ask often."""
    found = {kind_of(one.key): one.since for one in reversed(status.alarms(local))}
    found.pop("silent", None)  # The silent site has that alarm itself.
    notices = activity.notices(local)
    for name in (peer.name for peer in peers.parents(local)):
        if refusals.counts(local, name) or notices.get(name, activity.Notice()).postponed:
            found["refused"] = time.time()
    return found


def measure(local: LocalNode) -> Health:
    now, index, facts = time.time(), local.archive.index, _facts(local)
    disk = shutil.disk_usage(local.folder)
    links = [status.link(local, peer) for peer in peers.parents(local) if not peer.scope.project]
    backlog = max((link.send for link in links), key=lambda one: one.bytes, default=status.Backlog())
    oldest = min(filter(None, (link.oldest_unsent for link in links)), default="")
    return Health(
        version=__version__,
        role=local.config.get(NodeSettings).role,
        disk_free=disk.free,
        disk_total=disk.total,
        days_until_full=_days_until_full(
            local, facts.get("room", []), _room(local, disk.free, backlog.bytes)
        ),
        backlog_studies=backlog.studies,
        backlog_bytes=backlog.bytes,
        backlog_age=_age(now, _seconds(oldest)),
        alarm_ages={kind: _age(now, since) or 0 for kind, since in list(alarms(local).items())[:MAX_ALARMS]},
        device_ages={aet: _age(now, at) for aet, at in _last_contacts(local)[:MAX_DEVICES]},
        backup_age=_age(now, facts.get("backup")),
        restarts=sum(0 <= now - at < _RESTART_SECONDS for at in facts.get("starts", [])[1:]),
        overdue_cases=index.cases.count(inbox.with_targets(local, Selection())).overdue,
    )


def _room(local: LocalNode, free: int, unsent: int) -> int:
    """The bytes that can still come in before images are refused. What a hub has confirmed can be evicted."""
    settings, stored = local.config.get(CacheSettings), 0
    with suppress(EdgenodeError):
        stored = eviction.stored_bytes(local.archive)
    staying = min(stored, unsent) if local.archive.index.feeds.keepers() else stored
    room = free - settings.min_free_gb * 1e9 + stored - staying
    return int(max(0, min(room, settings.max_gb * 1e9 - staying) if settings.max_gb else room))


def _days_until_full(local: LocalNode, earlier: list[list[int]], room: int) -> int | None:
    """Notes the room once an hour, and projects its fall over the last two weeks."""
    now = int(time.time())
    samples = [[at, size] for at, size in earlier if 0 <= now - at < _TREND_SECONDS]
    if not samples or now - samples[-1][0] >= _HOUR:
        local.status_store.publish(HEALTH, {"room": [*samples, [now, room]]})
    then, before = samples[0] if samples else (now, room)
    if now - then < _LEAST_TREND_SECONDS or before <= room:
        return None
    return room * (now - then) // (before - room) // _DAY


def _last_contacts(local: LocalNode) -> list[tuple[str, float | None]]:
    """Registered devices, then the others that have called, the latest first."""
    calls = device_log.calls(local.status_store)
    contacts = {
        aet: next((one.at for one in some if one.incoming or one.requests), None)
        for aet, some in calls.items()
    }
    names = dict.fromkeys([*(one.aet for one in devices.registered(local.private)), *contacts])
    return [(aet[:16], contacts.get(aet)) for aet in names if aet and aet.isascii() and aet.isprintable()]


def _facts(local: LocalNode) -> dict[str, Any]:
    return local.status_store.read(HEALTH)


def _age(now: float, then: float | None) -> int | None:
    return None if then is None else max(0, int(now - then))


def _seconds(moment: str) -> float | None:
    try:
        return datetime.fromisoformat(moment).timestamp()
    except ValueError:
        return None
