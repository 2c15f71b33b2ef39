"""What a node costs while idle, and with a 1 GB object: `python -m benchmarks.dimse_footprint`"""

import contextlib
import hashlib
import struct
import threading
import time

import numpy as np
import psutil
from pynetdicom import AE
from pynetdicom.sop_class import Verification

from benchmarks.common import figure, peak_memory, run, wait_until_idle
from benchmarks.dimse import call, keys, stored_bytes
from edgenode.dicom.part10 import locate
from tests.support import samples, wait
from tests.support.nodes import Network
from tests.support.ports import free_port

IDLE_SECONDS = 30
ROWS, FRAMES = 1024, 512


def family(node):
    process = psutil.Process(node.process.pid)
    return [process, *process.children(recursive=True)]


def cpu_seconds(node):
    """Of the node, and of its workers whether or not they have ended."""
    return sum(sum(process.cpu_times()[:4]) for process in family(node))


def resident(node):
    """Of the node and its workers together, in MB."""
    total = 0
    for process in family(node):
        with contextlib.suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def idle(nodes):
    """Linked nodes that have stored a study, each with an association open and silent."""
    study = samples.study(20, rows=512)
    nodes[0].store(study)
    nodes[1].wait_until_holds(20)
    for node in nodes:  # until it has packed the study, a node still has work to do
        wait.until(
            lambda node=node: stored_bytes(node) < 10 * len(study[0].PixelData), timeout=300, interval=1
        )
    ae = AE()
    ae.network_timeout = None
    ae.add_requested_context(Verification)
    associations = [ae.associate("127.0.0.1", node.dicom_port) for node in nodes]
    for node in nodes:
        wait_until_idle(node)
    before = [cpu_seconds(node) for node in nodes]
    time.sleep(IDLE_SECONDS)
    for node, used, association in zip(nodes, before, associations, strict=True):
        assert association.send_c_echo().Status == 0
        association.release()
        share = 100 * (cpu_seconds(node) - used) / IDLE_SECONDS
        figure(f"Idle {node.name}: CPU", share, "% of a core", at_most=1)
        figure(f"Idle {node.name}: resident", resident(node), "MB", at_most=150)


def write_cine(path):
    dataset = samples.instance(rows=ROWS, frames=FRAMES, PixelData=None)
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(
            samples.part10(dataset) + struct.pack("<HH2sxxI", 0x7FE0, 0x10, b"OW", 2 * ROWS**2 * FRAMES)
        )
        for _ in range(FRAMES):
            file.write(random.integers(0, 256, ROWS**2, dtype="<u2").tobytes())
    return dataset.StudyInstanceUID


def digest(path):
    with path.open("rb") as file:
        file.seek(locate(file).offset)
        return hashlib.file_digest(file, "sha256").hexdigest()


def large(nodes, scratch):
    clinic, hub = nodes
    study, port = write_cine(scratch / "cine.dcm"), free_port()
    hub.cli("device", "add", "MOVESCU", f"127.0.0.1:{port}")
    peaks, done = dict.fromkeys(nodes, 0), threading.Event()

    def sample():
        while not done.wait(0.05):
            peaks.update({node: max(peaks[node], resident(node)) for node in nodes})

    threading.Thread(target=sample, daemon=True).start()
    call("storescu", clinic, scratch / "cine.dcm")
    hub.wait_until_holds(21, timeout=1800)
    (scratch / "back").mkdir()
    with contextlib.chdir(scratch / "back"):
        call(
            "movescu", hub, "-S", "+P", port, "+B", *keys(QueryRetrieveLevel="STUDY", StudyInstanceUID=study)
        )
    done.set()
    assert [digest(path) for path in (scratch / "back").iterdir()] == [digest(scratch / "cine.dcm")]
    for node in nodes:
        figure(
            f"1 GB stored, synced and moved: peak of the {node.name}",
            peak_memory(node.process.pid) / 1e6,
            "MB",
            at_most=300,
        )
        figure("    with its background workers, sampled", peaks[node], "MB", at_most=300)


def main(scratch):
    with Network(scratch / "network") as network:
        nodes = network.node("clinic"), network.node("hub", "regional")
        nodes[0].join(nodes[1])
        idle(nodes)
        large(nodes, scratch)


if __name__ == "__main__":
    run(main)
