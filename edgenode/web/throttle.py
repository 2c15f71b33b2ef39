"""Slows down password guessing, without letting an attacker lock an account for long."""

import asyncio
import time
from collections.abc import Callable

MAX_WAIT_SECONDS = 900
FORGET_SECONDS = 3600
_MAX_KEYS = 10_000
# Tries that cost nothing, for one account from one address, for one address, and for one account.
_FREE_TRIES = {"pair": 5, "address": 30, "account": 50}


class Throttle:
    """Counts failed sign-ins.

    After the free tries, each failure doubles the wait. Use it from the event loop only.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        # Checking a password takes 32 MiB and a core for a moment.
        self.password_lock = asyncio.Lock()
        self._clock = clock
        self._tries: dict[tuple[str, str], tuple[int, float]] = {}

    def admit(self, account: str, address: str) -> float:
        """Returns the seconds to wait before a try, or 0.

        An admitted try counts as failed until `succeeded` is called, so parallel tries gain nothing.
        """
        now = self._clock()
        known = {key: self._tries.get(key, (0, now)) for key in _keys(account, address)}
        wait = max(
            _penalty(count - _FREE_TRIES[kind]) - (now - at) for (kind, _), (count, at) in known.items()
        )
        if wait > 0:
            return wait
        for key, (count, at) in known.items():
            self._tries.pop(key, None)
            self._tries[key] = (count + 1 if now - at < FORGET_SECONDS else 1, now)
        while len(self._tries) > _MAX_KEYS:
            del self._tries[next(iter(self._tries))]
        return 0

    def succeeded(self, account: str, address: str) -> None:
        pair, *shared = _keys(account, address)
        self._tries.pop(pair, None)
        for key in shared:
            if key in self._tries:
                count, at = self._tries[key]
                self._tries[key] = (count - 1, at)


def _keys(account: str, address: str) -> list[tuple[str, str]]:
    return [("pair", f"{address} {account[:64]}"), ("address", address), ("account", account[:64])]


def _penalty(excess: int) -> float:
    return 0 if excess < 0 else min(MAX_WAIT_SECONDS, 15 << min(excess, 10))
