"""The statistics pages: dose, protocol quality and workload. Each table can also be downloaded."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from typing import Any

import msgspec
from aiohttp import web

from edgenode.archive.search import private_names, split_keys
from edgenode.insight import protocols, workload
from edgenode.insight.dose import units
from edgenode.insight.dose.levels import LEVELS_FILE
from edgenode.insight.dose.tables import distributions
from edgenode.insight.exams import ADULT, CHILD_GROUPS, UNKNOWN_AGE, Selection
from edgenode.insight.reports import REPORTS, ReportRequest
from edgenode.insight.tables import Row, grouped
from edgenode.model import typed
from edgenode.model.errors import BadCall, BadConfig
from edgenode.model.spreadsheet import csv_lines
from edgenode.web.console import pages
from edgenode.web.console.downloads import download
from edgenode.web.console.insight import labels
from edgenode.web.context import audited, local_node_of

MAX_STUDIES = {"dose": 5000, "protocols": 20_000, "workload": 50_000}
"""What a page or a download covers, however large the archive. The commands have no limit."""
_ROWS = 10
_GROUP_ROWS = 50
_SERIES_IN_CHART = 4
_PERIODS_IN_CHART = {"day": 92, "month": 60}
# Reports take their turn, so that they never use up the threads that images are stored and sent on.
_WORKER = ThreadPoolExecutor(1, "reports")

_Values = dict[str, Any]


def _inquiry(request: web.Request, topic: str) -> ReportRequest:
    query, local = request.query, local_node_of(request)
    first, last = (typed.real_day(query.get(name, "")) for name in ("from", "to"))
    if (query.get("from") and not first) or (query.get("to") and not last):
        raise BadCall("Write dates as year-month-day, such as 2024-03-15.")
    selection = Selection(query.get("q", ""), first, last, MAX_STUDIES[topic], private_names(local.folder))
    lists = (split_keys(query.get(name, "")) for name in ("by", "parameter", "quantity"))
    return ReportRequest(local, selection, *lists)


def _first(rows: Sequence[Row], count: int = _ROWS) -> _Values:
    return {"rows": rows[:count], "total": len(rows)}


def _dose(inquiry: ReportRequest) -> _Values:
    groups = distributions(inquiry.doses, inquiry.levels).rows
    present = list(dict.fromkeys(row["quantity"] for row in groups))
    quantity = next((name for name in (*inquiry.quantities, *present) if name in present), "")
    shown = [row for row in groups if row["quantity"] == quantity]
    shown.sort(key=lambda row: row["verdict"] != "above")
    by_age = grouped(shown[:_GROUP_ROWS], lambda row: row["age_group"])
    studies, patients = (REPORTS[name](inquiry).rows for name in ("dose", "dose-patients"))
    above = [row for row in studies if row["above_level"]]
    return {
        "quantity": quantity,
        "present": present,
        "units": units.QUANTITIES,
        "groups": _first(shown, _GROUP_ROWS),
        "by_age": [(name, by_age[name]) for name in (ADULT, *CHILD_GROUPS, UNKNOWN_AGE) if name in by_age],
        "events": sum(row["events"] for row in studies),
        "levels_file": "" if inquiry.levels else LEVELS_FILE,
        "groups_above": [row for row in groups if row["verdict"] == "above"],
        "listed": {"above": _first(above), "studies": _first(studies), "patients": _first(patients)},
    }


def _protocols(inquiry: ReportRequest) -> _Values:
    groups, outliers = inquiry.quality
    by_parameter = grouped(groups.rows, lambda row: row["parameter"])
    return {
        "groupings": [name for name in protocols.GROUPINGS if name in groups.columns],
        "parameters": {
            name: _first(sorted(rows, key=lambda row: not row["outliers"]), _GROUP_ROWS)
            for name, rows in by_parameter.items()
        },
        "listed": {"outliers": _first(outliers.rows)},
    }


def _workload(inquiry: ReportRequest) -> _Values:
    days = [exam.day for exam in inquiry.exams if exam.day]
    period = "day" if days and (max(days) - min(days)).days < _PERIODS_IN_CHART["day"] else "month"
    return {
        "step": period,
        "patients": len({exam.patient for exam in inquiry.exams}),
        "instances": sum(one.instances for one in inquiry.series),
        "chart": _chart(workload.volumes(inquiry.series, (period, "modality")).rows, period, days),
        "volumes": {
            name: _first(workload.volumes(inquiry.series, [name]).rows)
            for name in ("modality", "device", "site", "physician")
        },
        **{name: _first(REPORTS[name](inquiry).rows, _GROUP_ROWS) for name in ("turnaround", "procedures")},
        "plates": _first(REPORTS["plates"](inquiry).rows),
        "listed": {},
    }


def _chart(rows: Sequence[Row], period: str, days: Sequence[date]) -> _Values:
    """Returns studies by modality for the latest periods, empty ones included.

    Rare modalities are summed as "".
    """
    periods: list[str] = []
    first, day = min(days, default=date.max), max(days, default=date.min)
    while day >= first and len(periods) < _PERIODS_IN_CHART[period]:
        periods.insert(0, day.isoformat()[: 10 if period == "day" else 7])
        day = (day if period == "day" else day.replace(day=1)) - timedelta(days=1)
    totals: Counter[str] = Counter()
    for row in (shown := [row for row in rows if row[period] in periods]):
        totals[row["modality"]] += row["studies"]
    series = {name: [0] * len(periods) for name, _ in totals.most_common(_SERIES_IN_CHART)}
    for row in shown:
        name = row["modality"] if row["modality"] in series else ""
        series.setdefault(name, [0] * len(periods))[periods.index(row[period])] += row["studies"]
    return {"labels": periods, "series": series}


_PAGES: Mapping[str, Callable[[ReportRequest], _Values]] = {
    "dose": _dose,
    "protocols": _protocols,
    "workload": _workload,
}


async def page(request: web.Request) -> web.Response:
    topic = request.match_info.get("topic", "workload")
    if topic not in _PAGES:
        raise web.HTTPNotFound()

    def gather() -> _Values:
        inquiry = _inquiry(request, topic)
        return _PAGES[topic](inquiry) | {"count": len(inquiry.exams), "problem": ""}

    try:
        values, status = await asyncio.get_running_loop().run_in_executor(_WORKER, gather), 200
    except (BadCall, BadConfig) as error:
        values = {"count": 0, "problem": error.message, "listed": {}}
        status = 400 if isinstance(error, BadCall) else 200
    shown = (key for table in values["listed"].values() for row in table["rows"] for key in row["study_keys"])
    await audited(request, "search", list(shown), f"report {topic}")
    values |= {"topic": topic, "limit": MAX_STUDIES[topic], "labels": labels}
    return pages.render(request, f"insight_{topic}.html", status, **values)


async def export(request: web.Request) -> web.StreamResponse:
    topic, name = request.match_info["topic"], request.query.get("table") or request.match_info["topic"]
    if topic not in _PAGES or name not in REPORTS:
        raise web.HTTPNotFound()
    as_json = request.query.get("format") == "json"

    def gather() -> tuple[bytes, list[str]]:
        inquiry = _inquiry(request, topic)
        if len(inquiry.exams) == MAX_STUDIES[topic]:
            raise BadCall(
                "Too many studies for a download. Choose a shorter period, or use `edgenode report`."
            )
        table = REPORTS[name](inquiry)
        if as_json:
            data = msgspec.json.encode([dict(zip(table.columns, row, strict=True)) for row in table.cells()])
        else:  # Without the mark, spreadsheets read UTF-8 as the local code page.
            data = "".join(csv_lines(table.columns, table.cells())).encode("utf-8-sig")
        return data, table.study_keys()

    data, studies = await asyncio.get_running_loop().run_in_executor(_WORKER, gather)
    await audited(request, "export", studies, f"report {name}")
    ending, media_type = ("json", "application/json") if as_json else ("csv", "text/csv; charset=utf-8")
    return await download(request, f"{name}.{ending}", media_type, [data])


VIEW_ROUTES = (
    web.get("/reports", page),
    web.get("/reports/{topic}", page),
    web.get("/reports/{topic}/export", export),
)
