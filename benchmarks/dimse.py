"""C-STORE, C-MOVE and C-FIND by DCMTK's tools, beside Orthanc: `python -m benchmarks.dimse [PART]...`

The parts are store, move, find and tiny. Both archives fsync each instance, and their runs alternate.
"""

import contextlib
import os
import re
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pydicom

from benchmarks.common import figure, run, timed, wait_until_idle
from edgenode.archive.local_node import LocalNode
from edgenode.storage.durable import fsync
from tests.support import needs, samples, shared, wait
from tests.support.nodes import Network
from tests.support.orthanc import Orthanc
from tests.support.ports import free_port

DIGESTS = "SELECT digest FROM objects"
ROUNDS = 5
STUDIES_PER_ROUND = 4


def copy_of_ct(folder):
    """The shared phantom CT under new UIDs. Returns its Study Instance UID and its files."""
    folder.mkdir(parents=True)
    study, series, paths = samples.uid(), samples.uid(), []
    for source in shared.files("ct-phantom"):
        dataset = pydicom.dcmread(source)
        if "PixelData" in dataset:
            dataset.StudyInstanceUID, dataset.SeriesInstanceUID = study, series
            dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = samples.uid()
            paths.append(folder / f"{len(paths)}.dcm")
            dataset.save_as(paths[-1])
            fsync(paths[-1])  # so that no archive pays for writing it out
    return study, paths


def call(tool, archive, *arguments):
    return needs.run_dcmtk(
        tool, "-aec", archive.aet, "127.0.0.1", archive.dicom_port, *arguments, timeout=900
    )


def keys(**values):
    return [part for key, value in values.items() for part in ("-k", f"{key}={value}")]


def findable(archive, studies):
    wanted = keys(
        QueryRetrieveLevel="STUDY", StudyInstanceUID="\\".join(studies), NumberOfStudyRelatedInstances=""
    )
    counts = re.findall(r"\(0020,1208\) IS \[(\d+)", call("findscu", archive, "-S", *wanted).stdout)
    return sum(map(int, counts))


def compare(name, unit, node_values, orthanc_values, *, higher_is_better, at_least):
    ours, theirs = statistics.median(node_values), statistics.median(orthanc_values)
    figure(f"{name}: edgenode", ours, unit)
    figure(f"{name}: Orthanc", theirs, unit)
    figure(
        f"{name}: speed over Orthanc's",
        ours / theirs if higher_is_better else theirs / ours,
        "x",
        at_least=at_least,
    )


@contextlib.contextmanager
def archives(folder, sink_port=None):
    with Network(folder / "network") as network, Orthanc(folder / "orthanc") as orthanc:
        node = network.node("clinic")
        node.cli("device", "add", "FINDSCU", "127.0.0.1:104")
        if sink_port:
            node.cli("device", "add", "MOVESCU", f"127.0.0.1:{sink_port}")
            orthanc.allow("MOVESCU", sink_port)
        yield node, orthanc
        node.stop()


@contextlib.contextmanager
def sink(port):
    """A destination that stores nothing. movescu's own would add a second of polling to every run."""
    command = [needs.dcmtk("storescp"), "--ignore", "--max-pdu", "131072", str(port)]
    with subprocess.Popen(command, env={**os.environ, "TCP_NODELAY": "1"}) as process:
        try:
            yield
        finally:
            process.kill()


def stored_bytes(node):
    with LocalNode(node.folder) as local:
        return sum(
            local.archive.blobs.stored_bytes(
                [row[0] for row in local.archive.index._db.rows(DIGESTS)]
            ).values()
        )


def store(scratch):
    copies = [copy_of_ct(scratch / f"ct-{number}") for number in range(STUDIES_PER_ROUND)]
    paths = [path for _, files in copies for path in files]
    for associations, target in ((1, 1.5), (4, 1.2)):
        rates = {"node": [], "orthanc": []}
        for number in range(ROUNDS):
            with archives(scratch / f"{associations}-{number}") as (node, orthanc):
                for name, archive in (("orthanc", orthanc), ("node", node)):
                    with timed() as elapsed, ThreadPoolExecutor(associations) as pool:
                        parts = [paths[start::associations] for start in range(associations)]
                        list(pool.map(lambda part, to=archive: call("storescu", to, *part), parts))
                        assert findable(archive, [study for study, _ in copies]) == len(paths)
                    rates[name].append(len(paths) / elapsed.seconds)
        compare(
            f"C-STORE on {associations}",
            "instances/s",
            *rates.values(),
            higher_is_better=True,
            at_least=target,
        )


def move(scratch):
    port, (study, paths) = free_port(), copy_of_ct(scratch / "ct")
    wanted = keys(QueryRetrieveLevel="STUDY", StudyInstanceUID=study)

    def measure(name, at_least):
        rates = {node: [], orthanc: []}
        for archive in [node, orthanc] * ROUNDS:
            with timed() as elapsed:
                log = call("movescu", archive, "-v", "-S", "-aem", "MOVESCU", *wanted).stdout
            assert "Final Move Response (Success)" in log and log.count("(Pending)") >= len(paths) - 1
            rates[archive].append(len(paths) / elapsed.seconds)
        compare(name, "instances/s", *rates.values(), higher_is_better=True, at_least=at_least)

    with archives(scratch, port) as (node, orthanc), sink(port):
        for archive in (orthanc, node):
            call("storescu", archive, *paths)
        raw = sum(path.stat().st_size for path in paths)
        # The settings are the defaults. Each retrieval keeps the study raw for another 45 s.
        wait_until_idle(node)
        assert stored_bytes(node) > raw * 0.9, "the study was packed before the machine fell idle"
        measure("C-MOVE, just arrived and still raw", at_least=1)
        wait.until(lambda: stored_bytes(node) < raw / 3, "the study is packed", timeout=900, interval=1)
        wait_until_idle(node)
        measure("C-MOVE, minutes old: packed, and in the raw cache", at_least=1)
        node.configure("packing", raw_cache_percent=0)
        wait.until(lambda: not any(node.folder.glob("raw/*")), "the raw cache is empty", timeout=120)
        measure("C-MOVE, packed only", at_least=0.25)


def find(scratch):
    series = samples.study(1000, rows=2, StudyDate="20230101")
    studies = [
        dataset
        for number in range(1000)
        for dataset in samples.study(
            9, rows=2, StudyDate=f"202402{number % 28 + 1:02}", PatientID=f"P{number}"
        )
    ]
    samples.write(series + studies, scratch / "files")
    queries = {
        "1,000 studies by date": keys(
            QueryRetrieveLevel="STUDY",
            StudyDate="20240201-20240229",
            **dict.fromkeys(("StudyInstanceUID", "PatientName", "PatientID", "AccessionNumber"), ""),
        ),
        "1,000 instances of a series": keys(
            QueryRetrieveLevel="IMAGE",
            StudyInstanceUID=series[0].StudyInstanceUID,
            SeriesInstanceUID=series[0].SeriesInstanceUID,
            **dict.fromkeys(("SOPInstanceUID", "InstanceNumber"), ""),
        ),
    }
    with archives(scratch) as (node, orthanc):
        with ThreadPoolExecutor() as pool:
            list(
                pool.map(lambda archive: call("storescu", archive, "+sd", scratch / "files"), (orthanc, node))
            )
        wait_until_idle(node)
        for name, query in queries.items():
            seconds = {node: [], orthanc: []}
            for archive in [node, orthanc] * ROUNDS:
                with timed() as elapsed:
                    log = call("findscu", archive, "-v", "-S", "--hide-responses", *query).stdout
                assert log.count("(Pending)") == 1000
                seconds[archive].append(elapsed.seconds)
            compare(f"C-FIND, {name}", "s", *seconds.values(), higher_is_better=False, at_least=2)


def tiny(scratch):
    """A peer that leaves Nagle's algorithm on, as most modalities do, loses 40 ms to each delayed ACK."""
    study, port = samples.study(200, rows=2), free_port()
    samples.write(study, scratch / "files")
    wanted = keys(QueryRetrieveLevel="STUDY", StudyInstanceUID=study[0].StudyInstanceUID)
    with archives(scratch, port) as (node, _):
        for tool, options in (
            ("storescu", ["+sd", scratch / "files"]),
            ("movescu", ["-S", "+P", port, "--ignore", *wanted]),
        ):
            command = [needs.dcmtk(tool), "-v", "127.0.0.1", str(node.dicom_port), *map(str, options)]
            with timed() as elapsed:
                log = subprocess.run(
                    command, env={"TCP_NODELAY": "0"}, capture_output=True, text=True, check=True
                )
            assert len(re.findall("Received Store Re", log.stdout + log.stderr)) == len(study)
            figure(
                f"Each of 200 tiny objects, by {tool}", 1000 * elapsed.seconds / len(study), "ms", at_most=20
            )


PARTS = {"store": store, "move": move, "find": find, "tiny": tiny}


def main(scratch):
    for name in sys.argv[1:] or PARTS:
        PARTS[name](scratch / name)


if __name__ == "__main__":
    run(main)
