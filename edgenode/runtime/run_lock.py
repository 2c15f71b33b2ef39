"""The lock that lets only one process run a node's folder. The kernel releases it when that process dies."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from edgenode.model.errors import Unavailable

LOCK_FILE = "running"
# `is_running` takes the lock for an instant, which must not turn a starting node away.
_TRIES = 20


@contextmanager
def hold_run_lock(folder: Path) -> Iterator[None]:
    with (folder / LOCK_FILE).open("a+") as lock:
        for _ in range(_TRIES):
            if _take(lock, fcntl.LOCK_EX):
                break
            time.sleep(0.02)
        else:
            raise Unavailable(
                "A node is already running in {folder}. Stop it first, or choose another --dir.",
                folder=folder,
            )
        yield


def is_running(folder: Path) -> bool:
    with (folder / LOCK_FILE).open("a+") as lock:
        return not _take(lock, fcntl.LOCK_SH)


def _take(lock: TextIO, mode: int) -> bool:
    try:
        fcntl.flock(lock, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
