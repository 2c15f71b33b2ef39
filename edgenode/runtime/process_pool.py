"""Runs functions in processes of low priority, which end when they have nothing to do.

The codecs are native code fed with outside data. A fault in one must cost an object its packing, and not
the node its life; nor should the node keep their memory once it is idle. And a thread of low
priority could hold the interpreter's lock while a C-STORE waits.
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
    """Unlike those of `ProcessPoolExecutor`, these processes fail alone, and never outlive a killed node."""

    def __init__(self, count: int, idle_seconds: float = _IDLE_SECONDS) -> None:
        super().__init__(count, "child")
        self._idle_seconds = idle_seconds
        self._idle: list[tuple[subprocess.Popen[bytes], threading.Timer]] = []
        self._idle_lock = threading.Lock()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        return super().submit(self._call, partial(fn, *args, **kwargs))

    def _call(self, work: Callable[[], Any]) -> Any:
        child = self._take()
        assert child.stdin and child.stdout
        try:
            pickle.dump(work, child.stdin)
            child.stdin.flush()
            result, error = pickle.load(child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            _end(child)
            raise WorkerDied(
                "The codec's process ended with status {returncode}.", returncode=child.returncode
            ) from None
        self._rest(child)
        if error:
            raise error
        return result

    def _take(self) -> subprocess.Popen[bytes]:
        with self._idle_lock:
            if self._idle:
                child, timer = self._idle.pop()
                timer.cancel()
                return child
        return _start()

    def _rest(self, child: subprocess.Popen[bytes]) -> None:
        def dismiss() -> None:
            with self._idle_lock:
                if (child, timer) not in self._idle:
                    return
                self._idle.remove((child, timer))
            _end(child)

        timer = threading.Timer(self._idle_seconds, dismiss)
        timer.daemon = True
        with self._idle_lock:
            self._idle.append((child, timer))
        timer.start()


def _start() -> subprocess.Popen[bytes]:
    # A child must run this very code, wherever the node was started from.
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
    )
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, child.pid, os.nice(0) + _NICENESS)
    return child


def _end(child: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), child:
        child.kill()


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


# Two at the least, so that a sheet of previews never holds up a link.
codec_pool = CodecPool(max(CORES, 2))

if __name__ == "__main__":
    _serve()
