"""The few settings that a clinic's own staff change: the disk's limit, and when and how much to send."""

import asyncio
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from aiohttp import web

from edgenode.admin import apply_config
from edgenode.model.errors import BadCall
from edgenode.model.message import N_, Message
from edgenode.settings.cache import CacheSettings
from edgenode.settings.link import LinkSettings
from edgenode.sync import policy
from edgenode.upgrade import readiness
from edgenode.web.console import pages
from edgenode.web.context import audited, local_node_of

LABELS = {
    "max_gb": N_("Most space for images, in GB"),
    "max_kbit_per_second": N_("Highest speed, in kbit/s"),
    "monthly_budget_mb": N_("Data allowance each month, in MB"),
    "budget_day": N_("Day on which the allowance renews"),
}
_MOST = 10**9
_LAST_BUDGET_DAY = 28
_TIME = re.compile(r"([01]?\d|2[0-3]):[0-5]\d")


async def page(request: web.Request) -> web.Response:
    local = local_node_of(request)
    link = local.config.get(LinkSettings)
    return pages.render(
        request,
        "settings.html",
        labels=LABELS,
        cache=local.config.get(CacheSettings),
        link=link,
        release=await asyncio.to_thread(readiness.progress, local),
        hours=[[f"{edge:%H:%M}" for edge in policy.window_times(one)] for one in link.bulk_windows]
        or [["", ""]],
        used=await asyncio.to_thread(policy.used_this_month, local, datetime.now()),
    )


async def save(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    link = {
        "max_kbit_per_second": int(_number(fields, "max_kbit_per_second", 0, _MOST)),
        "monthly_budget_mb": int(_number(fields, "monthly_budget_mb", 0, _MOST)),
        "budget_day": int(_number(fields, "budget_day", 1, _LAST_BUDGET_DAY)),
        "bulk_windows": _hours(fields.getall("from", []), fields.getall("until", [])),
    }
    tables: dict[str, dict[str, Any]] = {
        "cache": {"max_gb": _number(fields, "max_gb", 0, _MOST, whole=False)},
        "link": link,
    }
    await asyncio.to_thread(apply_config.change, local_node_of(request), tables)
    await audited(request, "configure", detail=f"settings {tables}")
    return pages.redirect(request, "/settings", N_("The settings are saved."))


def _number(fields: Mapping[str, str], name: str, least: int, most: int, *, whole: bool = True) -> float:
    """An empty field gives `least`. `1,000` and `1.000` are refused, since each can be read two ways."""
    text = "".join(fields.get(name, "").split()) or str(least)
    if re.fullmatch(r"[0-9]{1,10}" + ("" if whole else r"([.,][0-9]{1,2})?"), text):
        value = float(text.replace(",", "."))
        if least <= value <= most:
            return value
    raise BadCall(
        "{label}: write a number from {least} to {most}, with no unit and no separator of thousands.",
        label=Message(LABELS[name]),
        least=least,
        most=most,
    )


def _hours(starts: list[str], ends: list[str]) -> list[str]:
    pairs = [(start.strip(), end.strip()) for start, end in zip(starts, ends, strict=False) if start or end]
    if not all(_TIME.fullmatch(start) and _TIME.fullmatch(end) and start != end for start, end in pairs):
        raise BadCall(
            "Hours for sending images: give two different times, such as 19:00 and 07:00, or neither."
        )
    return [f"{start}-{end}" for start, end in pairs]
