"""Our own DIMSE layer, renderer, data-set trees and backup store, each beside a library for the job.

python -m benchmarks.libraries [dimse] [render] [trees] [backup]

Every time is CPU time, which a busy machine changes little.
"""

import contextlib
import functools
import io
import os
import shutil
import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np
import psutil
import pydicom
import pynetdicom
from pydicom.data import get_testdata_file
from pydicom.pixels import apply_modality_lut, apply_voi_lut

from benchmarks.common import figure, run
from edgenode.archive.local_node import LocalNode
from edgenode.deid.attributes import elements
from edgenode.dicom import part10, render, streams, syntaxes
from edgenode.dicom.header import read_header
from edgenode.dicom.image import Image
from edgenode.dicom.scanner import Scanner
from edgenode.dimse import negotiation
from edgenode.dimse.server import Server
from edgenode.model.message import NO_MESSAGE
from edgenode.verify.compare import tree
from tests.dimse import peers
from tests.support import couch, needs, samples, shared, wait
from tests.support.nodes import Network
from tests.support.ports import free_port, is_open

IDLE_ASSOCIATIONS, IDLE_SECONDS = 8, 3
FRAMES = 5000


def slices():
    return [path for path in shared.files("ct-phantom") if path.name != "DIRFILE"]


def cpu_of(process):
    return sum(process.cpu_times()[:2])


def measure(name, work, count=1):
    """Prints the least CPU time of three runs, and the peak of Python's and numpy's allocations."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    figure(f"{name}: CPU", min(times) / count * 1000, "ms")
    figure(f"{name}: peak memory", peak / 1e6, "MB")


def dimse(scratch):
    idle_associations(scratch)
    receiving(scratch)


def idle_associations(scratch):
    port = free_port()
    command = [sys.executable, "-m", "pynetdicom", "storescp", "--ignore", "-q", "-pdu", "131072"]
    with Network(scratch) as network, subprocess.Popen([*command, "-ba", "127.0.0.1", str(port)]) as theirs:
        try:
            node = network.node("clinic")
            wait.until(lambda: is_open(port), "pynetdicom listens")
            for name, pid, at in (
                ("edgenode", node.process.pid, node.dicom_port),
                ("pynetdicom", theirs.pid, port),
            ):
                process = psutil.Process(pid)
                with contextlib.ExitStack() as stack:
                    for _ in range(IDLE_ASSOCIATIONS):
                        stack.enter_context(peers.calling(None, "1.2.840.10008.1.1", port=at))
                    before = cpu_of(process)
                    time.sleep(IDLE_SECONDS)
                    idle = (cpu_of(process) - before) / IDLE_SECONDS
                figure(f"{IDLE_ASSOCIATIONS} idle associations, {name}", idle * 100, "% of a core")
        finally:
            theirs.kill()


class Discarding:
    """An SCP on our own DIMSE layer that keeps nothing."""

    def rejection_reason(self, *_):
        return NO_MESSAGE

    def serve_association(self, wire, request, address):
        association = negotiation.accept(wire, request, lambda _class, offered, _receives: offered[0])
        while message := association.receive():
            association.respond(message, 0)


def receiving(scratch):
    """Both SCPs run in this process, and discard what DCMTK sends."""
    ours, theirs, files = free_port(), free_port(), slices()
    ae = pynetdicom.AE()
    ae.supported_contexts, ae.maximum_pdu_size = pynetdicom.StoragePresentationContexts, 1 << 20
    pynetdicom._config.LOG_HANDLER_LEVEL = "none"
    ae.start_server(
        ("127.0.0.1", theirs), block=False, evt_handlers=[(pynetdicom.evt.EVT_C_STORE, lambda _: 0)]
    )
    with (
        LocalNode.create(scratch / "scp", {"node": {"name": "scp", "role": "clinic"}}) as local,
        contextlib.closing(Server(local, Discarding())) as server,
    ):
        server.listen(ours, "dicom.port", None)
        for name, port in (("edgenode", ours), ("pynetdicom", theirs)):
            send = functools.partial(needs.run_dcmtk, "storescu", "-R", "127.0.0.1", port, *files)
            measure(f"Receiving a CT slice, {name}", send, len(files))
    ae.shutdown()


def scanner_of(data):
    located = part10.locate(io.BytesIO(data))
    return Scanner(streams.tail(io.BytesIO(data), located.offset), located.syntax), located.syntax


def render_(scratch):
    data = samples.part10(get_testdata_file("RG1_UNCR.dcm"))

    def ours():
        scanner, syntax = scanner_of(data)
        render.render(Image(scanner, syntax, read_header(scanner.stream, syntax).json))

    def theirs():
        dataset = pydicom.dcmread(io.BytesIO(data))
        values = apply_voi_lut(apply_modality_lut(dataset.pixel_array, dataset), dataset)
        (255 - values * (255 / (2**dataset.BitsStored - 1))).astype(np.uint8)

    measure("A chest X-ray as a picture, edgenode", ours)
    measure("A chest X-ray as a picture, pydicom", theirs)


def trees(scratch):
    files = [path.read_bytes() for path in slices()]

    def our_copies():
        for data in files:
            elements.encode(elements.read_tree(scanner_of(data)[0])[0], syntaxes.EXPLICIT_LITTLE)

    def their_copies():
        for data in files:
            dataset = pydicom.dcmread(io.BytesIO(data), stop_before_pixels=True)
            dataset.walk(lambda *_: None)
            dataset.save_as(io.BytesIO())

    measure("A CT header read and rewritten, edgenode", our_copies, len(files))
    measure("A CT header read and rewritten, pydicom", their_copies, len(files))

    groups = [
        peers.data_set(PlanePositionSequence=[peers.data_set(ImagePositionPatient=[0, 0, number])])
        for number in range(FRAMES)
    ]
    enhanced = samples.part10(samples.instance(PerFrameFunctionalGroupsSequence=groups))

    def visit(level):
        for field in level.values():
            for item in field.items() if field.is_sequence else ():
                visit(item)
            if not field.is_sequence:
                field.text()

    name = f"Every value of a {FRAMES:,}-frame header"
    measure(f"{name}, edgenode", lambda: visit(tree.top(scanner_of(enhanced)[0])))
    measure(f"{name}, pydicom", lambda: pydicom.dcmread(io.BytesIO(enhanced)).walk(lambda *_: None))


def usage_of(name, command, environment):
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    assert not status, command
    figure(name, usage.ru_utime + usage.ru_stime, "s CPU")


def backup(scratch):
    """Borg has no Python API, so it runs as a program, on the node's folder."""
    borg = needs.program("borg", "borgbackup")
    secrets = {"BORG_PASSPHRASE": "x", "BORG_BASE_DIR": str(scratch), "EDGENODE_BACKUP_PASSPHRASE": "x"}
    with Network(scratch) as network, couch.killable(scratch / "couchdb") as server:
        node = network.node("embedded", start=False, couchdb=False, env=secrets)
        node.cli("import", *slices())
        repository, environment = scratch / "borg", node.environment()
        subprocess.run(
            [borg, "init", "-e", "repokey", repository], env=environment, check=True, capture_output=True
        )
        usage_of("Backup of a CT study, edgenode", node.command("backup", scratch / "ours"), environment)
        usage_of(
            "Backup of a CT study, Borg",
            [borg, "create", "-C", "zstd", f"{repository}::1", node.folder],
            environment,
        )

        node = network.node("couch", couchdb=server.url)
        node.store(samples.study(10))
        wait.until(lambda: not node.status()["storage"]["spool"]["documents"], "CouchDB has the study")
        node.stop()
        node.cli("backup", scratch / "backup")
        server.kill()
        shutil.rmtree(next(node.folder.rglob("recent")))  # a cache, which keeps an image for two minutes
        node.cli("export", scratch / "from-folder", check=False)
        node.folder = scratch / "restored"
        node.cli("restore", scratch / "backup")
        figure("Of 10 images, after CouchDB is lost: from our backup", len(node.digests()))
        figure("  from a copy of the node's folder", len(list(scratch.glob("from-folder/**/*.dcm"))))


PARTS = {"dimse": dimse, "render": render_, "trees": trees, "backup": backup}


def main(scratch):
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or PARTS:
        PARTS[name](scratch / name)


if __name__ == "__main__":
    run(main)
