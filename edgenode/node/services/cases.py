"""Follows every case: matches orders, routes to readers, shares priors, runs the timers and sends alerts."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import alerts, inbox, order_matching, priors
from edgenode.index.queries.cases import CaseRow
from edgenode.index.studies import Study
from edgenode.model.backoff import Backoff
from edgenode.model.case import Case
from edgenode.model.errors import EdgenodeError
from edgenode.node import case_timers
from edgenode.node.case_routing import Coverage
from edgenode.node.node import Node, supervised
from edgenode.runtime.events import ARCHIVE, SETTINGS_CHANGED, Subscription
from edgenode.web import alert_text

_STUDIES_AT_ONCE = 200
_GATHER_SECONDS = 0.3
_TIMER_SECONDS = 5
_RETRY = Backoff(2, 120)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    queued = Subscription()
    async with (
        supervised("Following cases", partial(_keep_following, node, queued)),
        supervised("Sending alerts", partial(_keep_sending, node.local, queued)),
    ):
        yield


async def _keep_following(node: Node, queued: Subscription) -> None:
    coverage = None
    with node.events.subscribe(ARCHIVE) as arrivals, node.events.subscribe(SETTINGS_CHANGED) as settings:
        while True:
            if await settings.wait(0) or coverage is None:
                coverage = await asyncio.to_thread(Coverage, node.local)
                await asyncio.to_thread(route_again, node.local, coverage)
                queued.event.set()
            while await asyncio.to_thread(follow, node.local, coverage):
                pass
            if await asyncio.to_thread(case_timers.fire_due, node.local):
                queued.event.set()
            else:
                await arrivals.wait(_TIMER_SECONDS)
            await asyncio.sleep(_GATHER_SECONDS)


def route_again(local: LocalNode, coverage: Coverage) -> None:
    """Routes every open case again, if readers, scopes or pools have changed since this last did."""
    index, fingerprint, after = local.archive.index, coverage.fingerprint, 0
    index.catch_up()
    if index.text_cursor("coverage") != fingerprint:
        while rows := index.cases.to_read(after, _STUDIES_AT_ONCE):
            coverage.forget_former_hubs(rows)
            _route(local, coverage, rows)
            after = rows[-1].study.id
        index.set_cursor("coverage", fingerprint)


def follow(local: LocalNode, coverage: Coverage) -> bool:
    """Acts on the next studies that have changed. Returns False once none is left."""
    index = local.archive.index
    index.catch_up()  # While the index is being rebuilt, every case would seem new.
    changed = index.cases.changed(index.cursor("cases"), _STUDIES_AT_ONCE)
    if not changed:
        inbox.mark_started(local)
        return False
    is_started = inbox.started(local) is not None
    if is_started:
        _match_orders(local, changed)
    _route(local, coverage, changed)
    case_timers.track(local, changed, is_hub=coverage.is_hub, quiet=not is_started)
    index.set_cursor("cases", changed[-1][0].changed)
    return True


def _route(local: LocalNode, coverage: Coverage, changed: Sequence[tuple[Study, Case | None]]) -> None:
    coverage.route([CaseRow(study, case) for study, case in changed if case])
    for study, case in changed:
        coverage.update_loan(study, case)
        if coverage.shares_priors or not case or case.priors:
            coverage.share_priors(study, case)
        # A study that came late, or was corrected, may be or cease to be a prior of an open case.
        for other in priors.others_of(local, study) if coverage.shares_priors and case else ():
            coverage.share_priors(other, local.archive.index.cases.get(other))


def _match_orders(local: LocalNode, changed: Sequence[tuple[Study, Case | None]]) -> None:
    """Either may come first: an order made at a hub can reach the clinic after its images."""
    own = [(study, case) for study, case in changed if study.site == local.name]
    if own and (waiting := order_matching.without_images(local.archive, local.name)):
        studies = [study for study, case in own if case and not case.order]
        new = {study.key for study, case in own if not case}
        for order in (one for one in waiting if one.study in new):
            studies += local.archive.index.studies.with_patient_id(
                order.attributes.get("PatientID", ""), local.name
            )
        for study in studies:
            order_matching.match(local, study, waiting)


async def _keep_sending(local: LocalNode, queued: Subscription) -> None:
    """Each recipient has its own task and back-off, so that one that is down holds up no other."""
    tasks: dict[str, asyncio.Task[None]] = {}
    async with asyncio.TaskGroup() as group:
        while True:
            for recipient in await asyncio.to_thread(alerts.recipients, local):
                if recipient.name not in tasks or tasks[recipient.name].done():
                    tasks[recipient.name] = group.create_task(_send_all(local, recipient.name))
            await queued.wait(_TIMER_SECONDS if tasks else None)


async def _send_all(local: LocalNode, name: str) -> None:
    failures = 0
    while True:
        try:
            if not await asyncio.to_thread(_send_next, local, name):
                return
            failures = 0
        except EdgenodeError as error:
            await asyncio.to_thread(local.alarms.set, alerts.alarm_key(name), error.message)
            await asyncio.sleep(_RETRY.delay(failures))
            failures += 1


def _send_next(local: LocalNode, name: str) -> bool:
    """Sends the oldest waiting alert, with the others of its event. Returns False if none waits."""
    waiting = alerts.waiting(local, name)
    if waiting:
        alike = [one for one in waiting if one.event == waiting[0].event]
        alert_text.send_event(local, alerts.get(local, name), alike[0].event, [one.handle for one in alike])
        alerts.mark_sent(local, alike)
    local.alarms.clear(alerts.alarm_key(name))
    return bool(waiting)
