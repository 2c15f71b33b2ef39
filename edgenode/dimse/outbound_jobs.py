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
from enum import Enum, auto
from typing import NamedTuple

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import commitment, forwarding
from edgenode.model.backoff import Backoff
from edgenode.model.errors import EdgenodeError
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.runtime.events import ARCHIVE, SETTINGS_CHANGED, EventBus

log = logging.getLogger(__name__)

_UNREACHABLE, _REFUSED = Backoff(2, 60), Backoff(2, 900)
# A burst of stores is forwarded on a few associations, not on one each.
_GATHER_SECONDS = 0.25


class State(Enum):
    """How one attempt at a job ended."""

    DONE = auto()
    WAITING = auto()
    """Work is left, and nothing is wrong."""
    REFUSED = auto()
    """The device answered, and did not take everything."""
    UNREACHABLE = auto()


class Result(NamedTuple):
    state: State
    problem: Message = NO_MESSAGE


@dataclass(frozen=True)
class OutboundJob:
    """One kind of call that the node makes to devices."""

    waiting: Callable[[LocalNode], list[str]]
    """Lists the AE titles for which there is work."""
    attempt: Callable[[LocalNode, str, bool], Result]
    """Gets the AE title, and whether to retry what was refused before."""
    alarm: Callable[[str, Message], Message]
    """Words the alarm, from the AE title and what is wrong."""


def _forward(local: LocalNode, aet: str, again: bool) -> Result:
    for _ in forwarding.deliver(local, aet, again=again):
        pass
    problems = [problem for device, _, problem in forwarding.queue(local) if device == aet]
    if any(problems):
        return Result(State.REFUSED, max(problems, key=str))
    return Result(State.WAITING if problems else State.DONE)


def _commit(local: LocalNode, aet: str, again: bool) -> Result:
    if problem := commitment.report_on_new_association(local, aet, again=again):
        return Result(State.REFUSED, problem)
    return Result(State.WAITING if aet in commitment.waiting_devices(local) else State.DONE)


JOBS = {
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
    """Keeps one task running for each device that has work waiting."""
    running: dict[tuple[str, str], asyncio.Task[None]] = {}
    try:
        with events.subscribe(ARCHIVE) as watch:
            while True:
                due = await asyncio.to_thread(_plan, local)
                for key in due:
                    if key not in running or running[key].done():
                        running[key] = asyncio.create_task(_retry_until_done(local, events, *key))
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
    due = {(name, aet) for name, job in JOBS.items() for aet in job.waiting(local)}
    for alarm in local.alarms.all():
        name, _, aet = alarm.key.partition(":")
        if name in JOBS and (name, aet) not in due:
            local.alarms.clear(alarm.key)
    return due


async def _retry_until_done(local: LocalNode, events: EventBus, name: str, aet: str) -> None:
    """Repeats one job for one device. New work cuts the back-off short, unless the device is down."""
    job, failures, retry_at = JOBS[name], 0, 0.0
    with events.subscribe(ARCHIVE) as arrivals, events.subscribe(SETTINGS_CHANGED) as settings:
        while True:
            again = time.monotonic() >= retry_at or await settings.wait(0)
            state, problem = await _attempt_in_thread(job, local, aet, again)
            if state is State.DONE:
                return
            if problem:
                await asyncio.to_thread(local.alarms.set, f"{name}:{aet}", job.alarm(aet, problem))
            is_down = state is State.UNREACHABLE
            if again or is_down:
                retry_at = time.monotonic() + (_UNREACHABLE if is_down else _REFUSED).delay(failures)
                failures += 1
            if await (settings if is_down else arrivals).wait(retry_at - time.monotonic()) and is_down:
                retry_at = 0
            await asyncio.sleep(_GATHER_SECONDS)


async def _attempt_in_thread(job: OutboundJob, local: LocalNode, aet: str, again: bool) -> Result:
    """Makes one attempt in a daemon thread, so that the node can stop while a device is silent."""
    future: Future[Result] = Future()

    def work() -> None:
        try:
            future.set_result(job.attempt(local, aet, again))
        except EdgenodeError as error:
            future.set_result(Result(State.UNREACHABLE, error.message))
        except Exception:
            log.exception("A call to %s failed.", aet)
            future.set_result(Result(State.UNREACHABLE, message("An internal error. See the node's log.")))

    future.set_running_or_notify_cancel()
    threading.Thread(target=work, name="outbound job", daemon=True).start()
    return await asyncio.wrap_future(future)
