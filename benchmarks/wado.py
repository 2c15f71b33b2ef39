"""WADO-RS of a real CT study beside Orthanc as it ages; then memory for a 1 GB object.

Settings are the defaults, except that the raw cache is turned off to show a study that has fallen out of it.
"""

import statistics
import struct
import time
from itertools import chain

import pydicom

from benchmarks.common import figure, peak_memory, run, wait_until_idle
from benchmarks.web_peers import peers, race
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from tests.support import samples, shared, wait
from tests.web.dicomweb.caller import AS_STORED, path_of, related

CINE_FRAMES, FRAME_BYTES = 2048, 512 * 512 * 2


def study(node, servers):
    files = [path.read_bytes() for path in shared.files("ct-phantom") if path.name != "DIRFILE"]
    path = f"/studies/{pydicom.dcmread(shared.files('ct-phantom')[1]).StudyInstanceUID}"
    megabytes = sum(map(len, files)) / 1e6
    for server in servers:
        server.store(files)

    def check(body):
        assert body.count(b"DICM\2\0") == len(files)
        assert samples.dataset_bytes(files[-1]) in body

    def compare(name, **target):
        ours, theirs = race(servers, path, AS_STORED, check, rounds=7)
        figure(f"{name}: edgenode", megabytes / ours, "MB/s")
        figure(f"{name}: Orthanc, which does not pack", megabytes / theirs, "MB/s")
        figure(f"{name}: speed against Orthanc", theirs / ours, "times", **target)

    wait_until_idle(node)
    compare("Study just arrived, still raw", at_least=1)
    ours, theirs = race(servers, path + "/metadata", "application/dicom+json", lambda body: None)
    figure("Its metadata: edgenode", ours * 1000, "ms")
    figure("Its metadata: Orthanc", theirs * 1000, "ms")
    with LocalNode(node.folder) as local:

        def is_packed():
            forms = local.archive.blobs.forms(list(samples.digests(files))).values()
            return all(set(one) == {Form.PACKED} for one in forms)

        wait.until(is_packed, "the node has packed the study", timeout=900, interval=2)
    wait_until_idle(node)
    compare("Study some minutes old: packed, and in the raw cache", at_least=1)
    node.configure("packing", raw_cache_percent=0)
    wait.until(lambda: not any(node.folder.glob("raw/*")), "the raw cache is empty", timeout=120)
    compare("Study that rests packed only", at_least=0.25)
    figure(
        "  its first image",
        1000 * statistics.median(first_image(servers[0], path) for _ in range(7)),
        "ms",
        at_most=100,
    )


def first_image(server, path):
    """The seconds until a study's answer holds a CT slice's worth of bytes."""
    start = time.perf_counter()
    with server.request(path, AS_STORED) as reply:
        data = b""
        while data.count(b"DICM\2\0") < 1 or len(data) < data.index(b"DICM\2\0") + FRAME_BYTES:
            data += reply.read1(1 << 20)
        seconds = time.perf_counter() - start
        reply.read()
    return seconds


def cine(node, server):
    dataset = samples.instance(rows=512, frames=CINE_FRAMES, PixelData=None)
    pixels = struct.pack("<HH2s2xL", 0x7FE0, 0x0010, b"OW", CINE_FRAMES * FRAME_BYTES)
    frame = samples.instance(rows=512, noise=True).PixelData
    start, boundary, end = related(dataset).rpartition(b"\r\n--frontier--")
    with server.request("/studies", "*/*", chain([start, pixels], [frame] * CINE_FRAMES, [boundary, end])):
        pass
    for syntax in ("*", pydicom.uid.ImplicitVRLittleEndian):
        with server.request(path_of(dataset), f"application/dicom; transfer-syntax={syntax}") as reply:
            assert sum(map(len, iter(lambda: reply.read(1 << 20), b""))) > CINE_FRAMES * FRAME_BYTES
    assert server.get(f"{path_of(dataset)}/frames/{CINE_FRAMES}", "application/octet-stream") == frame
    server.get(f"{path_of(dataset)}/frames/{CINE_FRAMES}/rendered", "image/jpeg")
    peak = peak_memory(node.process.pid) / 1e6
    figure("Peak memory to store, retrieve, transcode and render 1 GB", peak, "MB", at_most=300)


def main(scratch):
    with peers(scratch) as (node, *servers):
        study(node, servers)
        cine(node, servers[0])


if __name__ == "__main__":
    run(main)
