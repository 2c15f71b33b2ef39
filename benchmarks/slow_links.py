"""Time and bytes from scanner to hub, beside rsync and Orthanc: python -m benchmarks.slow_links [PART...]

These links are TCP relays, which can be cut and stalled but lose no packets; `benchmarks.links` has those.
The parts are satellite, tunnel, silence, backlog, loopback, disk, store and cuts; all by default, in about 15
minutes. `--plot FILE` draws the satellite runs.
"""

import argparse
import gzip
import os
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field

from pydicom import uid
from pydicom.filereader import read_file_meta_info

from benchmarks import link_peers
from benchmarks.common import figure, run, timed
from benchmarks.link_peers import Transfer
from edgenode.archive import previews
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from tests.support import harm, needs, samples, shared, wait
from tests.support.nodes import Network

SATELLITE = {"rate": 125_000, "rtt": 0.6, "cut_every": 1_000_000}
CUT_LINK = {"rate": 2 << 20, "cut_every": 2 << 20}
WIRE_TARGETS = {"ct-head": 0.5, "ct-phantom": 0.5, "mr-t1": 0.75}
LOOPBACK_RUNS = 5
PATIENCE_SECONDS = 900
_PROPOSALS = {
    uid.JPEG2000Lossless: "-xv",
    uid.JPEGLSLossless: "-xt",
    uid.JPEGBaseline8Bit: "-xy",
    uid.RLELossless: "-xr",
}
QUIET_SECONDS = 25  # in which a node trims the logs of its databases


@dataclass
class Arrival(Transfer):
    listed: float = 0.0
    previewed: float = 0.0
    preview_progress: list = field(default_factory=list)
    preview_share: float = 0.0


def images(name):
    return [file for file in shared.files(name) if file.name != "DIRFILE"]


def size_of(files):
    return sum(file.stat().st_size for file in files)


def storescu(node, files):
    syntaxes = {read_file_meta_info(file).TransferSyntaxUID for file in files}
    options = [_PROPOSALS[syntax] for syntax in syntaxes if syntax in _PROPOSALS]
    command = [needs.dcmtk("storescu"), *options, "-aec", node.aet, "127.0.0.1", str(node.dicom_port), *files]
    return subprocess.Popen(command, env={**os.environ, "TCP_NODELAY": "1"})


@contextmanager
def linked(folder, **line):
    """A clinic and a hub that have been talking over this line, and the hub's archive."""
    with Network(folder) as network:
        hub, clinic = network.node("hub", "regional"), network.node("clinic")
        link = network.link(hub, **line)
        clinic.join(hub, via=link)
        wait.until(lambda: all(each["up"] for each in clinic.status()["links"]), "the link is up")
        wait_for_silence(link)
        link.reset_counts()
        with LocalNode(hub.folder) as local:
            yield clinic, link, local.archive


def wait_for_silence(link):
    before = None
    while before != link.bytes_total:
        before = link.bytes_total
        time.sleep(1 + 3 * link.rtt)


def listed(archive):
    """The instances' digests. They need not be the files': storescu encodes some sequences anew."""
    return [row[0] for row in archive.index._db.rows("SELECT digest FROM objects JOIN instances USING (id)")]


def forms_in(archive):
    return {form for forms in archive.blobs.forms(listed(archive)).values() for form in forms}


def follow(archive, files, start, *, with_previews=False):
    """Watches the hub's index until it holds every file, verified."""
    result, digests = Arrival(), None
    while not result.seconds:
        time.sleep(0.1 if with_previews else max(0.01, (time.monotonic() - start) / 300))
        key, known, held = archive.index._db.one("SELECT key, total(known), total(held) FROM studies")
        now = time.monotonic() - start
        assert now < PATIENCE_SECONDS, "the transfer did not finish"
        result.progress.append((now, held))
        if with_previews and known == len(files) and not result.previewed:
            digests = digests or listed(archive)
            result.listed = result.listed or now
            shown = len(previews.previewed(archive, key, digests))
            result.preview_progress.append((now, shown))
            result.previewed = now if shown == len(files) else 0
        result.seconds = now if held == len(files) else 0
    assert all(map(archive.blobs.is_intact, listed(archive)))
    return result


def edgenode(folder, files, *, with_previews=False, **line):
    """From the first C-STORE to the last verified instance. The bytes include the receipts that follow."""
    with linked(folder, **line) as (clinic, link, archive):
        start = time.monotonic()
        with storescu(clinic, files):
            result = follow(archive, files, start, with_previews=with_previews)
        wait_for_silence(link)
        result.wire_bytes = link.bytes_total
        sheets = archive.index._db.one(
            "SELECT total(size) FROM objects WHERE id NOT IN (SELECT id FROM instances)"
        )
        result.preview_share = sheets[0] / sum(archive.blobs.stored_bytes(listed(archive)).values())
    return result


def satellite(scratch, options):
    head = images("ct-head")
    # These wait for their line and hardly use a core, so they run side by side.
    with ThreadPoolExecutor(3) as pool:
        started = (
            {
                "rsync -z": pool.submit(
                    link_peers.rsync, scratch / "rsync", head, ["-z", "--partial"], **SATELLITE
                ),
                "Orthanc, gzip": pool.submit(
                    link_peers.orthanc, scratch / "gzip", head, {"Compress": True}, **SATELLITE
                ),
                "Orthanc, JPEG-LS": pool.submit(
                    link_peers.orthanc,
                    scratch / "jpeg-ls",
                    head,
                    {"Transcode": link_peers.JPEG_LS},
                    **SATELLITE,
                ),
            }
            if options.peers
            else {}
        )
        ours = {
            name: edgenode(scratch / name, images(name), with_previews=True, **SATELLITE)
            for name in options.sets or WIRE_TARGETS
        }
    peers = {name: future.result() for name, future in started.items()}
    for name, result in ours.items():
        report(f"{name}, edgenode", images(name), result, WIRE_TARGETS[name], 3.5)
        figure(f"{name}: listed at the hub after", result.listed, "s")
        first = 0.15 if name == "ct-phantom" else None
        share = (result.previewed or result.seconds) / result.seconds
        figure(f"{name}: listed and previewed, of the whole time", share, at_most=first)
        figure(f"{name}: previews over packed bytes", result.preview_share, at_most=0.05)
    for name, result in peers.items():
        report(f"ct-head, {name}", head, result)
    if options.plot:
        from benchmarks.link_plot import plot

        plot(options.plot, ours["ct-head"], peers, len(head), size_of(head) / SATELLITE["rate"])


def report(name, files, result, wire_target=None, speed_target=None):
    gzipped = sum(len(gzip.compress(file.read_bytes(), 6)) for file in files)
    figure(f"{name}: wire bytes over per-file gzip -6", result.wire_bytes / gzipped, at_most=wire_target)
    figure(f"{name}: time", result.seconds, "s")
    speed = size_of(files) / SATELLITE["rate"] / result.seconds
    figure(f"{name}: speed over the raw files' line rate", speed, "times", at_least=speed_target)


def tunnel(scratch, options):
    """A local tunnel answers at once and swallows megabytes, whatever the line behind it."""
    files = images("ct-head")
    result = edgenode(scratch / "tunnel", files, rate=1 << 20, queue_bytes=8 << 20)
    gzipped = sum(len(gzip.compress(file.read_bytes(), 6)) for file in files)
    figure("tunnel of 1 MiB/s: wire bytes over per-file gzip -6", result.wire_bytes / gzipped, at_most=0.5)


def silence(scratch, options):
    """Every open connection goes dead, as when a NAT restarts, and then an image is stored."""
    for name, line, target in (("quick link", {}, 10), ("satellite", {"rate": 125_000, "rtt": 0.6}, 50)):
        with linked(scratch / f"silence-{target}", **line) as (clinic, link, archive):
            link.forget()
            files, start = images("ct-head")[:1], time.monotonic()
            with storescu(clinic, files):
                seconds = follow(archive, files, start).seconds
        figure(f"a new image after a silent stall, {name}", seconds, "s", at_most=target)


def backlog(scratch, options):
    """An urgent study follows 2,000 routine instances, while the link is out or amid their sending."""
    routine = [dataset for _ in range(200) for dataset in samples.study(10, rows=16, noise=True)]
    line, urgent = {"rate": 125_000, "rtt": 0.6}, samples.study(1)
    key = f"clinic:{urgent[0].StudyInstanceUID}"
    for name, is_amid in (("from the first connection", False), ("amid the backlog", True)):
        with linked(scratch / f"backlog-{is_amid}", **line) as (clinic, link, hub):
            clinic.stop()
            with LocalNode(clinic.folder) as local:
                harm.fill(local.archive, routine + urgent)
                link.reset_counts()
                if is_amid:
                    clinic.start()
                    wait.until(lambda: link.bytes_total > 100_000, interval=0.01)
                local.archive.write("mark", key, {"urgent": True})
            if not is_amid:
                clinic.start(ready=False)
                wait.until(lambda: link.connections, interval=0.005)
            start = time.monotonic()
            wait.until(lambda: (study := hub.study(key)) and study.known, interval=0.01)
            trips = (time.monotonic() - start) / line["rtt"]
            wait.until(lambda: hub.study(key).held, interval=0.01)
            figure(f"urgent study listed, {name}", trips, "round trips", at_most=5)
            figure("  routine images that came before its own", hub.index.studies.totals().held - 1)


def loopback(scratch, options):
    """Both clocks start when the sender has stored the study, and both go through the same relay."""
    files, ours, theirs = images("ct-phantom"), [], []
    for number in range(LOOPBACK_RUNS):
        with linked(scratch / f"edgenode-{number}") as (clinic, link, archive):
            link.stall()
            assert storescu(clinic, files).wait() == 0
            start = time.monotonic()
            link.up()
            ours.append(follow(archive, files, start).seconds)
        theirs.append(link_peers.orthanc(scratch / f"orthanc-{number}", files, {}).seconds)
    figure("loopback, ct-phantom: edgenode", statistics.median(ours), "s")
    figure("loopback, ct-phantom: Orthanc's peer transfer", statistics.median(theirs), "s")
    figure(
        "loopback, ct-phantom: time over Orthanc's",
        statistics.median(ours) / statistics.median(theirs),
        at_most=1,
    )


def disk(scratch, options):
    """Whole folders of running nodes, by the blocks that they take."""
    files = images("ct-phantom")
    with linked(scratch / "disk") as (clinic, _, hub), LocalNode(clinic.folder) as local:
        start = time.monotonic()
        with storescu(clinic, files):
            figure(
                "loopback, ct-phantom: first C-STORE to last verified", follow(hub, files, start).seconds, "s"
            )
        for archive in (local.archive, hub):
            while Form.RAW in forms_in(archive):
                assert time.monotonic() - start < PATIENCE_SECONDS, "packing did not finish"
                time.sleep(1)
        figure("both nodes had packed everything after", time.monotonic() - start, "s")
        time.sleep(QUIET_SECONDS)
        for name, archive in (("clinic", local.archive), ("hub", hub)):
            used, cached = (_disk_bytes(folder) for folder in (archive.folder, archive.folder / "raw"))
            figure(
                f"disk at rest over raw, ct-phantom, {name}", (used - cached) / size_of(files), at_most=0.25
            )
            figure("  and the raw cache, while there is room", cached / size_of(files))


def _disk_bytes(folder):
    return sum(path.lstat().st_blocks * 512 for path in folder.rglob("*"))


def store(scratch, options):
    """How much the packing of one study slows the C-STORE of the next."""
    earlier, files, seconds = images("ct-phantom"), images("mr-t1"), {False: [], True: []}
    for number in range(2 * LOOPBACK_RUNS):
        packs = bool(number % 2)
        settings = {"packing": {"keep_raw_seconds": 0, "at_rest": packs, "previews": packs}}
        with Network(scratch / f"store-{number}") as network:
            clinic = network.node("clinic", settings=settings)
            assert storescu(clinic, earlier).wait() == 0
            with LocalNode(clinic.folder) as local:
                while packs and Form.PACKED not in forms_in(local.archive):
                    time.sleep(0.05)
            with timed() as elapsed:
                assert storescu(clinic, files).wait() == 0
            seconds[packs].append(elapsed.seconds)
    ratio = statistics.median(seconds[True]) / statistics.median(seconds[False])
    figure("C-STORE of mr-t1 amid packing, time over that with none", ratio)


def cuts(scratch, options):
    files = samples.write([samples.instance(rows=512, frames=40, noise=True)], scratch / "noise")
    line_seconds = size_of(files) / CUT_LINK["rate"]
    results = {
        "edgenode": (edgenode(scratch / "cuts", files, **CUT_LINK), 1.1, 1.5),
        "rsync --partial": (
            link_peers.rsync(scratch / "partial", files, ["--partial"], **CUT_LINK),
            None,
            None,
        ),
    }
    for name, (result, most_bytes, most_time) in results.items():
        name = f"20 MiB, cut every 2 MiB, {name}"
        figure(f"{name}: bytes over its size", result.wire_bytes / size_of(files), at_most=most_bytes)
        figure(f"{name}: time over line time", result.seconds / line_seconds, at_most=most_time)


PARTS = {part.__name__: part for part in (satellite, tunnel, silence, backlog, loopback, disk, store, cuts)}


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS))
    parser.add_argument("--sets", nargs="+", choices=WIRE_TARGETS, help="the data sets to send by satellite")
    parser.add_argument(
        "--no-peers", dest="peers", action="store_false", help="send by satellite only with edgenode"
    )
    parser.add_argument("--plot", metavar="FILE", help="needs matplotlib")
    options = parser.parse_args()
    if not set(options.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    for name in options.parts:
        PARTS[name](scratch, options)


if __name__ == "__main__":
    run(main)
