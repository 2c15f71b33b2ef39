"""Waits on a condition."""

import asyncio
import time

DEFAULT_TIMEOUT = 60


def until(condition, what="", *, timeout=DEFAULT_TIMEOUT, interval=0.05):
    """Returns the condition's first true value. An AssertionError from it counts as "not yet"."""
    deadline = time.monotonic() + timeout
    while not (value := _check(condition, what, deadline)):
        time.sleep(interval)
    return value


async def until_async(condition, what="", *, timeout=DEFAULT_TIMEOUT, interval=0.05):
    """`until` for a test whose server runs on the test's own event loop."""
    deadline = time.monotonic() + timeout
    while not (value := _check(condition, what, deadline)):
        await asyncio.sleep(interval)
    return value


def _check(condition, what, deadline):
    late = time.monotonic() > deadline
    try:
        value = condition()
    except AssertionError:
        if late:
            raise
        return None
    if late and not value:
        raise TimeoutError(f"Gave up waiting until {what or condition}; last saw {value!r}")
    return value
