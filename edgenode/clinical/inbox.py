"""The cases that wait for a person at this node, by what they wait for."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import order_matching
from edgenode.index.queries.cases import CaseRow, Selection
from edgenode.model.case import Attention
from edgenode.settings.cases import CaseSettings
from edgenode.storage.sqlite import Database

# Reports of release 0.1.0 were never marked as seen. Those from just before the upgrade may still be news.
_NEWS_BEFORE_START = timedelta(days=3)
_ORDERS_CHECKED = 200
_MIGRATIONS = ("CREATE TABLE cases_started (at TEXT NOT NULL);",)
_ORDER = (
    *("critical", "question", "amended", "report", "outside_report", "referred"),
    *("unassigned", "unmatched", "overdue", "referral", "sending"),
)
_FOR_EVERY_SITE = (Attention.CRITICAL, Attention.UNASSIGNED)


class Section(NamedTuple):
    name: str
    rows: list[CaseRow]
    total: int


def started(local: LocalNode) -> datetime | None:
    """When this node first finished going through its cases."""
    row = _table(local).one("SELECT at FROM cases_started")
    return datetime.fromisoformat(row[0]) if row else None


def mark_started(local: LocalNode) -> None:
    if started(local) is None:
        local.private.execute("INSERT INTO cases_started VALUES (?)", (datetime.now(UTC).isoformat(),))


def with_targets(local: LocalNode, selection: Selection) -> Selection:
    """The selection, with the times before which a case counts as overdue."""
    settings, now = local.config.get(CaseSettings), datetime.now(UTC)
    return replace(
        selection,
        urgent_due=_stamp(now - timedelta(minutes=settings.urgent_minutes)),
        routine_due=_stamp(now - timedelta(hours=settings.routine_hours)),
    )


def sections(local: LocalNode, limit: int, offset: int = 0) -> list[Section]:
    """The sections that are not empty, most pressing first, each with one page of its cases."""
    local.archive.try_catch_up_index()
    cases, found = local.archive.index.cases, {}
    news = _stamp((started(local) or datetime.now(UTC)) - _NEWS_BEFORE_START)
    for attention in list(Attention)[:-1]:
        site = "" if attention in _FOR_EVERY_SITE else local.name
        after = news if attention == Attention.OUTSIDE_REPORT else ""
        found[attention.name.lower()] = cases.needing(attention, site, limit, offset, after)
    referred = [row for row in cases.referred_to(local.name) if local.name in row.case.unseen_referrals]
    for name, rows in (("referred", referred), ("unmatched", _unmatched(local))):
        found[name] = rows[offset : offset + limit], len(rows)
    overdue = with_targets(local, Selection(only="late"))
    late = cases.count(overdue).cases
    found["overdue"] = cases.worklist(overdue, limit, offset) if late else [], late
    return [Section(name, *found[name]) for name in _ORDER if found[name][1]]


def _unmatched(local: LocalNode) -> list[CaseRow]:
    """Open cases with no order, whose accession number or Patient ID an order without images has."""
    archive = local.archive
    waiting = order_matching.without_images(archive, local.name)[:_ORDERS_CHECKED]
    rows = (
        archive.index.cases.worklist(Selection("newest", site=local.name), _ORDERS_CHECKED) if waiting else []
    )
    return [
        row
        for row in rows
        if any(order_matching.agreement(row.study, one) and one.at <= row.study.began for one in waiting)
        and order_matching.is_unlinked(archive, row.study)
    ]


def _stamp(moment: datetime) -> str:
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}"


def _table(local: LocalNode) -> Database:
    local.private.ensure("inbox", _MIGRATIONS)
    return local.private
