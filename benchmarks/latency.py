"""How soon a new instance is at the hubs on a good link, and how soon `status` answers."""

import statistics
import subprocess
import sys
import time

from benchmarks.common import figure, run, timed
from edgenode.archive.local_node import LocalNode
from tests.support import inside, samples, wait
from tests.support.nodes import Network

ROUNDS = 15


def main(scratch):
    with Network(scratch) as network:
        national, regional = (network.node(role, role) for role in ("national", "regional"))
        clinic = network.node("clinic")
        inside.connect(regional, national)
        inside.connect(clinic, regional)
        wait.until(lambda: inside.link(clinic, "regional")["up"] and inside.link(regional, "national")["up"])
        with LocalNode(regional.folder) as parent, LocalNode(national.folder) as top:
            rounds = [arrival_times(clinic, (parent, top)) for _ in range(ROUNDS)]
        for name, times in zip(("parent", "national hub"), zip(*rounds, strict=True), strict=True):
            target = {"at_most": 1} if name == "parent" else {}
            figure(f"from C-STORE to verified at the {name}, median", statistics.median(times), "s", **target)
            figure("  slowest", max(times), "s")

        ours = statistics.median(seconds(regional.command("status", "--json")) for _ in range(7))
        bare = statistics.median(seconds([sys.executable, "-c", "import pydicom"]) for _ in range(7))
        figure("status --json", ours, "s", at_most=1)
        figure("  over a Python that only imports pydicom", ours / bare, "times")


def arrival_times(clinic, hubs):
    image = samples.instance(rows=512)
    key, digest = inside.key(clinic.name, [image]), samples.digest(image)
    time.sleep(1)  # each instance must find the link idle
    start, times = time.perf_counter(), []
    clinic.store(image)
    for hub in hubs:
        wait.until(lambda hub=hub: hub.archive.is_held(key, digest), interval=0.005)
        times.append(time.perf_counter() - start)
    return times


def seconds(command):
    with timed() as elapsed:
        subprocess.run(command, check=True, capture_output=True)
    return elapsed.seconds


if __name__ == "__main__":
    run(main)
