"""How long the fleet's pages take at a national hub with 3,600 made-up sites, and what watching costs.

python -m benchmarks.fleet
"""

import random
import time

import psutil

from benchmarks.common import figure, run, wait_until_idle
from benchmarks.worklist import median_ms
from edgenode.archive.local_node import LocalNode
from edgenode.sync.fleet import sites
from edgenode.sync.fleet.reports import Report
from edgenode.sync.trust import peers
from tests.support import fleets
from tests.support.nodes import Network
from tests.web.console.harness import Console

HUBS, CLINICS, TARGET_MS, WATCH_SECONDS = 36, 99, 1000, 30


def main(scratch):
    chance = random.Random(1)
    layout = {f"region-{hub}": [f"clinic-{hub}-{number}" for number in range(CLINICS)] for hub in range(HUBS)}
    with Network(scratch) as network:
        top = network.node("top", "national", start=False)
        with LocalNode(top.folder) as local:
            fleets.link(local, layout)
            for hub, clinics in layout.items():
                below = [fleets.site(name, chance) for name in clinics]
                sites.record(
                    local, peers.named(local, hub), Report(1, int(time.time()), below[0].health, below)
                )
            client = Console(local, top.url).client("admin")
        wait_until_idle(top.start())
        assert f"of {HUBS * (CLINICS + 1)}" in client.text("/status")
        for page in ("/fleet", "/fleet?q=region-7+disk", "/fleet/clinic-7-7", "/metrics"):
            figure(page, median_ms(client, page), "ms", at_most=None if page == "/metrics" else TARGET_MS)
        figure("CPU while idle", psutil.Process(top.process.pid).cpu_percent(WATCH_SECONDS), "% of a core")


if __name__ == "__main__":
    run(main)
