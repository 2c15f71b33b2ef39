"""Scanner to hub over real TCP, beside rsync and Orthanc: python -m benchmarks.links [PART...]

It needs root: each run has a network namespace, in which packets are delayed, queued and lost. The host's
congestion control is CUBIC there, and nodes have default settings. Speeds are over the raw files' line
rate. edgenode is timed from the first C-STORE to the last verified instance; its peers start with the files
at hand. Left out: jitter, losses in bursts, and links whose rate changes.
"""

import argparse
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from pydicom.data import get_testdata_file

from benchmarks import link_peers
from benchmarks.common import figure, run
from benchmarks.slow_links import follow, images, size_of, storescu, wait_for_silence
from edgenode.archive.local_node import LocalNode
from tests.support import inside, wait
from tests.support.nodes import Network
from tests.support.packets import PacketLink

SATELLITE = {"rate": 125_000, "rtt": 0.6}
BROADBAND = {"rate": 1_000_000, "rtt": 0.04}
NO_BBR = {"control": "lock cubic"}
PEERS = {
    "rsync -z, CUBIC": (partial(link_peers.rsync, options=["-z"]), {}),
    "rsync -z, BBR": (partial(link_peers.rsync, options=["-z"]), {"control": "bbr"}),
    "Orthanc, JPEG-LS, one job": (partial(link_peers.orthanc, options={"Transcode": link_peers.JPEG_LS}), {}),
    "Orthanc, JPEG-LS, 8 jobs": (
        partial(link_peers.orthanc, options={"Transcode": link_peers.JPEG_LS}, jobs=8),
        {},
    ),
    "Orthanc, gzip, 8 jobs": (partial(link_peers.orthanc, options={"Compress": True}, jobs=8), {}),
}


@contextmanager
def linked(folder, line, *, down=False, settings=None):
    """The link, the node that sends, and the archive of the one that receives: the hub, or a reader."""
    with PacketLink(**line) as link, Network(folder) as network:
        hub = network.node("hub", "regional", init=("--listen", "0.0.0.0"), settings=settings)
        child = network.node("child", "reader" if down else "clinic", settings=settings)
        inside.connect(child, hub, link.to(hub.sync_port), **({"filter": {}} if down else {}))
        wait.until(lambda: inside.link(child, "hub")["up"], "the link is up", interval=0.5)
        wait_for_silence(link)
        link.reset_counts()
        with LocalNode((child if down else hub).folder) as local:
            yield link, hub if down else child, local.archive


def edgenode(folder, files, line, *, down=False, busy=0):
    """One transfer, and the delays that another program met meanwhile."""
    with linked(folder, line, down=down) as (link, sender, archive), ExitStack() as stack:
        for _ in range(busy):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while 1: 0"])).kill)
        delays, start = stack.enter_context(link.other_program()), time.monotonic()
        with storescu(sender, files):
            return follow(archive, files, start), delays


def peer(folder, files, line, name):
    send, host = PEERS[name]
    with PacketLink(**line | host) as link:
        return send(folder, files, packets=link)


class Runs:
    """Makes runs, each with a folder and a seed of its own, and prints their medians."""

    def __init__(self, scratch, options):
        self._scratch, self._options, self._count = scratch, options, 0
        # A run on a slow link hardly uses a core, so several can go side by side.
        self._pool = ThreadPoolExecutor(options.parallel)

    def start(self, send, files, line, **options):
        """Returns a function that waits for the results."""
        futures = []
        for seed in range(self._options.runs):
            self._count += 1
            folder = self._scratch / f"run-{self._count}"
            futures.append(self._pool.submit(send, folder, files, line | {"seed": seed}, **options))
        return lambda: [future.result() for future in futures]

    def compare(self, title, files, line, cases):
        """Prints our speed in each case (name, changes to the line, options, target), then the peers'."""
        ours = [self.start(edgenode, files, line | changes, **options) for _, changes, options, _ in cases]
        # Transcoding a lossy image to JPEG-LS would only make it larger.
        peers = [
            name for name in PEERS if self._options.peers and not ("JPEG-LS" in name and "echo" in title)
        ]
        theirs = {name: self.start(peer, files, line, name=name) for name in peers}
        for (name, _, _, target), results in zip(cases, ours, strict=True):
            speed(f"{title}: {name}", files, line, [result for result, _ in results()], target)
        for name, results in theirs.items():
            speed(f"{title}: {name}", files, line, results())


def speed(name, files, line, results, target=None):
    speeds = sorted(size_of(files) / line["rate"] / result.seconds for result in results)
    spread = f"({speeds[0]:.2f} to {speeds[-1]:.2f})" if len(speeds) > 1 else ""
    figure(name, statistics.median(speeds), f"times {spread}", at_least=target)


def loss(runs):
    for share, target, without_bbr in ((0.02, 4.0, 3.0), (0.05, 3.0, None), (0, 4.0, 4.0)):
        cases = [
            ("edgenode", {}, {}, target),
            ("edgenode, to a reader", {}, {"down": True}, target),
            ("edgenode, no BBR", NO_BBR, {}, without_bbr),
            ("edgenode, no BBR, to a reader", NO_BBR, {"down": True}, without_bbr),
        ]
        runs.compare(f"satellite, {share:.0%} loss", images("ct-head"), SATELLITE | {"loss": share}, cases)


def _xrays():
    files = {file.stem: file for file in images("xray-ultrasound")}
    return {
        "raw chest": Path(get_testdata_file("RG1_UNCR.dcm")),
        "JPEG 2000 hand": files["cr-hand-j2k"],
        "JPEG-LS hip": files["cr-hip-jpegls"],
        "JPEG echo": files["us-echo-jpeg"],
    }


def xray(runs):
    """One file each. Most are compressed already, so no lossless sender gains much."""
    for title, file in _xrays().items():
        cases = [("edgenode", {}, {}, None), ("edgenode, no BBR", NO_BBR, {}, None)]
        runs.compare(f"{title}, 2% loss", [file], SATELLITE | {"loss": 0.02}, cases)


def readable(folder, files, line, *, copies):
    """The seconds until the hub can show the image, and the bytes that all of the transfer took."""
    with linked(folder, line, settings={"packing": {"reading_copies": copies}}) as (link, clinic, hub):
        start, index = time.monotonic(), hub.index
        with storescu(clinic, files):
            wait.until(
                lambda: index.studies.totals().held or index.transfer_order.count_standing_in(), timeout=900
            )
            seconds = time.monotonic() - start
            follow(hub, files, start)
        return link_peers.Transfer(seconds, link.bytes_total)


def copies(runs):
    """The one setting here that is not a default: reading copies are on. The hip is too small for one."""
    line = {"rate": 64_000, "rtt": 0.06}
    started = {
        title: (file, [runs.start(readable, [file], line, copies=is_on) for is_on in (False, True)])
        for title, file in list(_xrays().items())[:3]
    }
    for title, (file, (off, on)) in started.items():
        speed(f"{title}, readable at 512 kbit/s, no copies", [file], line, off())
        speed(f"{title}, readable at 512 kbit/s", [file], line, on(), None if "hip" in title else 3)
        figure(
            "  bytes in all, over those with no copies", on()[0].wire_bytes / off()[0].wire_bytes, at_most=1.3
        )


def sharing(runs):
    """What a transfer adds to another program's round trip, where the line would queue 3 s."""
    files = images("ct-head")
    started = {
        f"{title}, {name}": (line, runs.start(edgenode, files, line | host | {"queue": 3}, down=down))
        for title, line in (("satellite", SATELLITE), ("1 Mbit/s, 60 ms", SATELLITE | {"rtt": 0.06}))
        for name, host, down in (("BBR", {}, False), ("no BBR", NO_BBR, False), ("to a reader", {}, True))
    }
    for name, (line, results) in started.items():
        delays = [1000 * delay for _, each in results() for delay in each]
        figure(f"deep queue, {name}: median delay", statistics.median(delays), "ms", at_most=200)
        figure(f"deep queue, {name}: 90th percentile", statistics.quantiles(delays, n=10)[-1], "ms")
        speed(f"deep queue, {name}: speed", files, line, [result for result, _ in results()])


def broadband(runs):
    """Bound by the CPU as much as by the link: run it with --parallel 1, on an idle machine."""
    runs.compare("8 Mbit/s, 40 ms", images("ct-head"), BROADBAND, [("edgenode", {}, {}, 3.5)])


def busy(runs):
    """Run it with --parallel 1, on an idle machine."""
    files = images("ct-head")
    results = [result for result, _ in runs.start(edgenode, files, SATELLITE, busy=4)()]
    speed("satellite, four busy processes: edgenode", files, SATELLITE, results, 3.5)


PARTS = {part.__name__: part for part in (loss, xray, copies, sharing, broadband, busy)}


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=3, help="of each case, with other packets lost")
    parser.add_argument("--parallel", type=int, default=1, help="runs side by side")
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="send only with edgenode")
    options = parser.parse_args()
    if not set(options.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    runs = Runs(scratch, options)
    for name in options.parts:
        PARTS[name](runs)


if __name__ == "__main__":
    run(main)
