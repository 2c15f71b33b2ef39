"""Runs functions in worker processes, which exit when they are idle.

The codecs are native code that reads outside data. A crash in one must not end the node, and an idle node
should not keep their memory. Threads would not do: a low-priority one could hold the GIL while a C-STORE
waits.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from edgenode.model.errors import EdgenodeError

P = ParamSpec("P")
T = TypeVar("T")

CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
_NICENESS = 10
_IDLE_SECONDS = 5


class WorkerDied(EdgenodeError):
    """A process ended in the middle of its work."""


class CodecPool(ThreadPoolExecutor):
    """A process pool. Unlike in `ProcessPoolExecutor`, workers fail alone and never outlive a killed node."""

    def __init__(self, count: int, idle_seconds: float = _IDLE_SECONDS, niceness: int = _NICENESS) -> None:
        super().__init__(count, "worker")
        self._idle_seconds = idle_seconds
        self._niceness = niceness
        self._idle: list[tuple[subprocess.Popen[bytes], threading.Timer]] = []
        self._idle_lock = threading.Lock()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        return super().submit(self._call, partial(fn, *args, **kwargs))

    def _call(self, work: Callable[[], Any]) -> Any:
        worker = self._take()
        assert worker.stdin and worker.stdout
        try:
            pickle.dump(work, worker.stdin)
            worker.stdin.flush()
            result, error = pickle.load(worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            _end(worker)
            raise WorkerDied(
                "The codec's process ended with status {returncode}.", returncode=worker.returncode
            ) from None
        self._put_idle(worker)
        if error:
            raise error
        return result

    def _take(self) -> subprocess.Popen[bytes]:
        with self._idle_lock:
            if self._idle:
                worker, timer = self._idle.pop()
                timer.cancel()
                return worker
        return _start(self._niceness)

    def _put_idle(self, worker: subprocess.Popen[bytes]) -> None:
        def dismiss() -> None:
            with self._idle_lock:
                if (worker, timer) not in self._idle:
                    return
                self._idle.remove((worker, timer))
            _end(worker)

        timer = threading.Timer(self._idle_seconds, dismiss)
        timer.daemon = True
        with self._idle_lock:
            self._idle.append((worker, timer))
        timer.start()


def _start(niceness: int) -> subprocess.Popen[bytes]:
    # A worker must run this very code, wherever the node was started from.
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    worker = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
    )
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, worker.pid, os.nice(0) + niceness)
    return worker


def _end(worker: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), worker:
        worker.kill()


def _serve() -> None:
    # Ctrl-C is for the node. However that ends, this process's input then does, and so does the process.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            pickle.dump(_outcome(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()


def _outcome(work: Callable[[], T]) -> tuple[T | None, Exception | None]:
    try:
        return work(), None
    except Exception as error:
        return None, error


codec_pool = CodecPool(max(CORES, 2))
"""For work that can wait. It has two at the least, so that packing never holds up a sheet of previews."""
foreground_pool = CodecPool(CORES, niceness=0)
"""For work that a link or a reader waits for. On a busy PC, a low priority would starve it."""

if __name__ == "__main__":
    _serve()
