"""A group of tasks that fail together. Unlike `asyncio.TaskGroup`, it raises the first error as it is."""

import asyncio
from collections.abc import Coroutine
from typing import Any, Self, TypeVar

T = TypeVar("T")


class Tasks:
    """Cancels what still runs on exit."""

    def __init__(self) -> None:
        self._tasks: list[asyncio.Task[Any]] = []
        self._changed = asyncio.Event()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        task.add_done_callback(lambda _: self._changed.set())
        self._tasks.append(task)
        return task

    async def result(self, task: asyncio.Task[T]) -> T:
        """Waits for one task, unless another fails first."""
        while not task.done():
            for other in self._tasks:
                if other.done():
                    other.result()
            await self._changed.wait()
            self._changed.clear()
        return task.result()

    async def finish(self, seconds: float) -> None:
        """Gives the tasks that still run some time to end."""
        if running := [task for task in self._tasks if not task.done()]:
            await asyncio.wait(running, timeout=seconds)
