"""Keeps threads that mostly run Python on one core, while they work side by side.

Only one thread runs Python at a time. On different cores they hand that turn over at every system call and
every SQL statement, and waking the other core adds a third to the CPU time of a burst of images.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def on_one_core() -> Iterator[None]:
    """Runs the block on this process's chosen core. A thread or process that it starts stays there too."""
    if sys.platform != "linux":
        yield
        return
    allowed = sorted(os.sched_getaffinity(0))
    # The nodes of one machine spread out.
    _move_to([allowed[os.getpid() % len(allowed)]])
    try:
        yield
    finally:
        _move_to(allowed)


def _move_to(cores: list[int]) -> None:
    with suppress(OSError):  # A sandbox may forbid it.
        os.sched_setaffinity(0, cores)
