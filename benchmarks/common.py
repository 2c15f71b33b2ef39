"""What every benchmark uses to measure and to report."""

import contextlib
import os
import platform
import re
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from tests.support import wait

_missed = []


def run(main):
    """Calls `main(scratch_folder)`. Exits 1 if a target was missed, and 2 if a tool or data set is absent."""
    print(f"Hardware: {hardware()}", flush=True)
    try:
        with tempfile.TemporaryDirectory(prefix="edgenode-benchmark-") as scratch:
            main(Path(scratch))
    except (pytest.skip.Exception, pytest.fail.Exception) as absent:
        print(f"Cannot run: {absent}", file=sys.stderr)
        sys.exit(2)
    sys.exit(1 if _missed else 0)


def figure(name, value, unit="", *, at_least=None, at_most=None):
    """Prints a figure, beside its target if it has one."""
    line = f"{name:<62} {_number(value):>10} {unit:<12}"
    if at_least is not None or at_most is not None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        bounds = (("at least", at_least), ("at most", at_most))
        target = ", ".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None)
        line += f" target: {target}: {'met' if met else 'MISSED'}"
        if not met:
            _missed.append(name)
    print(line.rstrip(), flush=True)


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"{len(psutil.Process().cpu_affinity())} cores of {model[1] if model else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Python {platform.python_version()}, "
        f"load {os.getloadavg()[0]:.1f}"
    )


def peak_memory(pid="self"):
    """The most bytes that this live process has had resident."""
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) * 1024


@dataclass
class Elapsed:
    seconds: float = 0.0


@contextlib.contextmanager
def timed():
    """`with timed() as t: ...`, and afterwards `t.seconds`."""
    elapsed, start = Elapsed(), time.perf_counter()
    yield elapsed
    elapsed.seconds = time.perf_counter() - start


def wait_until_idle(node):
    """Waits for previews and packing to end, so that they are not charged to the run that follows."""
    process = psutil.Process(node.process.pid)

    def busy():
        return sum(sum(p.cpu_times()[:2]) for p in (process, *process.children(recursive=True)))

    def idle():
        before = busy()
        time.sleep(1)
        return abs(busy() - before) < 0.03

    wait.until(idle, "the node is idle", timeout=900)


def _number(value):
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"
