"""The calls that a running node makes by itself: forwarding, and Storage Commitment reports.

Each device has its own task for each, so one that is switched off holds up no other.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import commitment, forwarding
from edgenode.model.errors import EdgenodeError
from edgenode.model.message import NO_MESSAGE, Message, message, message_of
from edgenode.runtime.events import ARCHIVE, SETTINGS_CHANGED, EventBus

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 1
MAX_UNREACHABLE_SECONDS = 60
MAX_REFUSED_SECONDS = 900
# A burst of stores is forwarded on a few associations, not on one each.
_GATHER_SECONDS = 0.25


@dataclass(frozen=True)
class OutboundJob:
    waiting: Callable[[LocalNode], list[str]]
    attempt: Callable[[LocalNode, str, bool], Message | None]
    """Gets the AE title, and whether to retry what was refused. Returns None once nothing is left, and
    otherwise what is wrong, if anything."""
    alarm: Callable[[str, Message], Message]
    """Words the alarm, from the AE title and what is wrong."""


def _forward(local: LocalNode, aet: str, again: bool) -> Message | None:
    for _ in forwarding.deliver(local, aet, again=again):
        pass
    problems = (problem for device, _, problem in forwarding.queue(local) if device == aet)
    return max(problems, key=str, default=None)


def _commit(local: LocalNode, aet: str, again: bool) -> Message | None:
    return None if commitment.call_back(local, aet) else NO_MESSAGE


ERRANDS = {
    "forward": OutboundJob(
        forwarding.waiting_devices,
        _forward,
        lambda aet, why: message("Images are waiting to be sent to {aet}. {why}", aet=aet, why=why),
    ),
    "commitment": OutboundJob(
        commitment.waiting_devices,
        _commit,
        lambda aet, why: message("A Storage Commitment report is waiting for {aet}. {why}", aet=aet, why=why),
    ),
}


async def run(local: LocalNode, events: EventBus) -> None:
    running: dict[tuple[str, str], asyncio.Task[None]] = {}
    try:
        with events.subscribe(ARCHIVE) as watch:
            while True:
                due = await asyncio.to_thread(_plan, local)
                for key in due:
                    if key not in running or running[key].done():
                        running[key] = asyncio.create_task(_persist(local, events, *key))
                        running[key].add_done_callback(lambda _: watch.event.set())
                for key in running.keys() - due:
                    running.pop(key).cancel()
                await watch.wait()
                await asyncio.sleep(_GATHER_SECONDS)
    finally:
        for task in running.values():
            task.cancel()


def _plan(local: LocalNode) -> set[tuple[str, str]]:
    forwarding.apply_rules(local)
    due = {(name, aet) for name, errand in ERRANDS.items() for aet in errand.waiting(local)}
    for alarm in local.alarms.all():
        name, _, aet = alarm.key.partition(":")
        if name in ERRANDS and (name, aet) not in due:
            local.alarms.clear(alarm.key)
    return due


async def _persist(local: LocalNode, events: EventBus, name: str, aet: str) -> None:
    errand, alarm = ERRANDS[name], f"{name}:{aet}"
    delay, retry_at = FIRST_RETRY_SECONDS, 0.0
    with events.subscribe(ARCHIVE) as arrivals, events.subscribe(SETTINGS_CHANGED) as settings:
        while True:
            again = time.monotonic() >= retry_at or await settings.wait(0)
            watch, longest = arrivals, MAX_REFUSED_SECONDS
            try:
                problem = await _detached(errand, local, aet, again)
            except Exception as error:
                if not isinstance(error, EdgenodeError):
                    log.exception("The errand %s failed.", alarm)
                # New arrivals are no reason to call a device that is down.
                problem, watch, longest = message_of(error), settings, MAX_UNREACHABLE_SECONDS
            if problem is None:
                return
            if problem:
                await asyncio.to_thread(local.alarms.set, alarm, errand.alarm(aet, problem))
            if again or watch is settings:
                delay = min(2 * delay, longest)
                retry_at = time.monotonic() + delay
            if await watch.wait(retry_at - time.monotonic()) and watch is settings:
                retry_at = 0
            await asyncio.sleep(_GATHER_SECONDS)


async def _detached(errand: OutboundJob, local: LocalNode, aet: str, again: bool) -> Message | None:
    """In a daemon thread: the node must be able to stop while a silent device keeps one waiting."""
    future: Future[Message | None] = Future()

    def work() -> None:
        try:
            future.set_result(errand.attempt(local, aet, again))
        except Exception as error:
            future.set_exception(error)

    future.set_running_or_notify_cancel()
    threading.Thread(target=work, name="errand", daemon=True).start()
    return await asyncio.wrap_future(future)
