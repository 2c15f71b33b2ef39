"""Wakes the tasks of a running node when something that they subscribed to has changed."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

ARCHIVE = "*archive"
"""Some archive of this node has indexed new documents. Each feed's name is a topic too."""
SETTINGS_CHANGED = "*site"
"""Private data or settings may have changed. This wakes every watcher, whatever its topic."""


class Subscription:
    def __init__(self) -> None:
        self.event = asyncio.Event()

    async def wait(self, timeout: float | None = None) -> bool:
        """Waits for an event since the last call. Returns False on timeout."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self.event.wait()
        happened = self.event.is_set()
        self.event.clear()
        return happened


class EventBus:
    """Delivers events by topic, on the event loop only.

    Subscribe before you read, and no change is missed.
    """

    def __init__(self) -> None:
        self._watches: dict[str, set[Subscription]] = {}

    @contextmanager
    def subscribe(self, topic: str) -> Iterator[Subscription]:
        watch = Subscription()
        self._watches.setdefault(topic, set()).add(watch)
        try:
            yield watch
        finally:
            self._watches[topic].discard(watch)

    def send(self, topics: Iterable[str]) -> None:
        for topic in topics:
            for watches in (
                self._watches.values() if topic == SETTINGS_CHANGED else [self._watches.get(topic, set())]
            ):
                for watch in watches:
                    watch.event.set()
