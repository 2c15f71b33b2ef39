"""Listing and searching through HTTP as an archive grows, beside CouchDB's views and Orthanc.

python -m benchmarks.search [--sizes 20000 200000] [--keep FOLDER] [--no-peers]

CouchDB is compared when EDGENODE_TEST_COUCHDB_URL is set. With --keep, what was built is used again.
"""

import argparse
import contextlib
import http.client
import json
import os
import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import psutil
import pydicom
from pydicom import DataElement, Dataset
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element

from benchmarks import generated
from benchmarks.common import figure, run, timed
from edgenode.archive.local_node import LocalNode
from edgenode.dicom.part10 import file_meta
from edgenode.model import canonical
from edgenode.storage.couch import design
from edgenode.storage.couch.address import parse_url
from tests.support import couch, wait
from tests.support.nodes import Node
from tests.support.orthanc import Orthanc

ROWS, ROUNDS = 1000, 31
PEERS_UP_TO = 200_000
# Our level, order and columns, which are those of the view of the same name, and how that view is read.
LISTINGS = {
    "patients_by_study_date": ("patient", "StudyDate", "StudyDate,PatientID,PatientName", "group=true"),
    "studies_by_patient_id": ("study", "PatientID", "PatientID,StudyInstanceUID", "group=true"),
    "series_by_study": (
        "series",
        "StudyInstanceUID",
        "StudyInstanceUID,SeriesInstanceUID,Modality",
        "group=true",
    ),
    "instances_by_series": (
        "instance",
        "SeriesInstanceUID",
        "SeriesInstanceUID,InstanceNumber,SOPInstanceUID",
        "reduce=false",
    ),
}
SEARCHES = {"a rare value": f"KVP={generated.RARE_KVP}", "a rare word": "echinococcose"}
# Each matches about a quarter of the archive.
BROAD_SEARCHES = {"a common value": "KVP=120", "an empty value": 'KVP=""'}


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20_000, 200_000])
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="measure edgenode alone")
    arguments = parser.parse_args()
    sizes, folder = sorted(arguments.sizes), arguments.keep or scratch
    pydicom.config.settings.reading_validation_mode = pydicom.config.IGNORE  # real values break their VRs
    with contextlib.ExitStack() as stack:
        nodes = {size: filled_node(folder / str(size), size) for size in sizes}
        report_building(nodes)
        databases = {
            size: stack.enter_context(filled_couchdb(size, keep=bool(arguments.keep)))
            for size in sizes
            if arguments.peers and couch.APACHE_URL and size <= PEERS_UP_TO
        }
        orthanc = search_orthanc(folder / f"orthanc-{sizes[0]}", sizes[0]) if arguments.peers else None
        clients = {}
        for size, node in nodes.items():
            stack.callback(node.stop)
            clients[size] = Client(node.start().url, f"Bearer {node.token('viewer')}")
        for node in nodes.values():
            # At its first start a node looks through every study, for what to preview and pack.
            busy = partial(psutil.Process(node.process.pid).cpu_percent, 2)
            wait.until(lambda busy=busy: busy() < 40, "the node has started up", timeout=3600)
        for name in LISTINGS:
            report_listing(name, clients, databases)
        report_searches(clients, orthanc)


def report_searches(clients, orthanc):
    """`orthanc` is its time and its studies for the rare value, in the smallest archive."""

    def timed_search(text):
        path = "/api/search?" + urlencode({"q": text, "level": "instance", "limit": ROWS})
        return medians({size: (client, path) for size, client in clients.items()}).items()

    if orthanc:
        figure(f"Orthanc, a tag that it does not index, at {min(clients):,}", orthanc[0], "s")
    for name, text in SEARCHES.items():
        for size, (seconds, rows) in timed_search(text):
            studies = {row["StudyInstanceUID"] for row in rows}
            assert len(studies) == len(generated.RARE_STUDIES)
            figure(f"search, {name}, at {size:,}", seconds * 1000, "ms")
            if orthanc:
                assert studies == orthanc[1]
                figure(f"  times Orthanc's speed at {min(clients):,}", orthanc[0] / seconds, at_least=100)
    for name, text in BROAD_SEARCHES.items():
        for size, (seconds, rows) in timed_search(text):
            assert len(rows) == ROWS
            figure(f"search, {name}, first {ROWS:,} at {size:,}", seconds * 1000, "ms", at_most=50)


def report_building(nodes):
    smaller = None
    for size, node in nodes.items():
        built = json.loads((node.folder / "built.json").read_text())
        figure(f"catalog and index at {size:,}", built["bytes"] / size, "B/instance", at_most=5000)
        figure(f"building the index at {size:,}", built["cpu"] / size * 1000, "ms CPU each")
        if smaller:
            figure("  per instance, over the size before", built["cpu"] / size / smaller, "times")
        smaller = built["cpu"] / size


def report_listing(name, clients, databases):
    level, order, columns, view_options = LISTINGS[name]
    path = "/api/search?" + urlencode({"level": level, "order": order, "columns": columns, "limit": ROWS})
    requests = {size: (client, path) for size, client in clients.items()}
    for size, (client, database) in databases.items():
        view = f"/{database}/_design/dicom/_view/{name}?limit={ROWS}&"
        requests["view", size] = client, view + view_options
        requests["ungrouped", size] = client, view + "reduce=false"
    results = medians(requests)
    assert all(len(body["rows"] if isinstance(body, dict) else body) == ROWS for _, body in results.values())
    for size in clients:
        seconds = results[size][0]
        figure(f"{name} at {size:,}", seconds * 1000, "ms")
        if size in databases:
            figure("  CouchDB's view", results["view", size][0] * 1000, "ms")
            figure(
                "  CouchDB's view, ungrouped (a row for each instance)",
                results["ungrouped", size][0] * 1000,
                "ms",
            )
            figure("  over CouchDB's view", seconds / results["view", size][0], "times", at_most=1)
        if size / 10 in clients:
            figure("  over a tenth of the size", seconds / results[size // 10][0], "times", at_most=1.5)


def medians(requests):
    """Takes turns, so that a busy moment of the machine costs all alike."""
    runs = [{name: client.get(path) for name, (client, path) in requests.items()} for _ in range(ROUNDS)]
    return {
        name: (statistics.median(run[name][0] for run in runs), json.loads(runs[0][name][1]))
        for name in requests
    }


class Client:
    def __init__(self, url, authorization):
        self._connection = http.client.HTTPConnection(urlsplit(url).hostname, urlsplit(url).port)
        self._headers = {"Authorization": authorization, "Content-Type": "application/json"}

    def get(self, path):
        with timed() as elapsed:
            body = self.call("GET", path)
        return elapsed.seconds, body

    def call(self, method, path, body=None):
        self._connection.request(method, path, body, self._headers)
        reply = self._connection.getresponse()
        content = reply.read()
        assert reply.status < 300, content[:300]
        return content

    def hang_up(self):
        """A server drops a connection that idles. The next call opens another."""
        self._connection.close()


def filled_node(folder, size):
    node = Node(folder, "hub", "national")
    if (folder / "built.json").exists():
        node.configure("http", port=node.http_port)
        node.configure("dicom", port=node.dicom_port)
        node.configure("sync", port=node.sync_port)
        with LocalNode(folder) as local:
            local.archive.try_catch_up_index()
        return node
    with LocalNode(node.init().folder) as local:
        for batch in batches(generated.documents(size)):
            local.archive.put(batch)
    before = children_cpu()
    node.cli("reindex", timeout=size)
    cpu = children_cpu() - before
    stored = sum(
        path.stat().st_size for name in ("catalog", "index") for path in folder.glob(f"{name}.sqlite*")
    )
    (folder / "built.json").write_text(json.dumps({"cpu": cpu, "bytes": stored}))
    return node


def children_cpu():
    return os.times().children_user + os.times().children_system


@contextlib.contextmanager
def filled_couchdb(size, keep):
    """The same documents, and the shipped views of the four listings."""
    url, database = couch.APACHE_URL, f"edgenode-benchmark-search-{size}"
    client = Client(url, parse_url(url, "any").login.header)
    try:
        if couch.request(url, "GET", f"{database}/_design/dicom")[0] != 200:
            couch.request(url, "DELETE", database)
            client.call("PUT", f"/{database}")
            for batch in batches(generated.documents(size)):
                body = canonical.encode(
                    {"docs": [document.as_json() for document in batch], "new_edits": False}
                )
                client.call("POST", f"/{database}/_bulk_docs", body)
            views = {name: view for name, view in design.views()["views"].items() if name in LISTINGS}
            client.call("PUT", f"/{database}/_design/dicom", json.dumps({"views": views}))
        counted = f"{database}/_design/dicom/_view/series_by_study?update=lazy"
        wait.until(
            lambda: couch.request(url, "GET", counted)[1].get("rows") == [{"key": None, "value": size}],
            "CouchDB has built its views",
            timeout=size,
            interval=5,
        )
        client.hang_up()
        yield client, database
    finally:
        if not keep:
            couch.request(url, "DELETE", database)


def search_orthanc(folder, size):
    """Its files have no pixels, which spares it reading them."""
    with Orthanc(folder, dicom=False, SyncStorageArea=False) as orthanc, ThreadPoolExecutor(2) as pool:
        for batch in batches(islice(generated.headers(size), size if orthanc.count() == size else 0, None)):
            list(pool.map(lambda pair: orthanc.request("POST", "/instances", as_file(pair[1])), batch))
        assert orthanc.count() == size
        # Orthanc compares the text, and pydicom writes 83 as "83.0".
        query = {"Level": "Instance", "Query": {"KVP": str(float(generated.RARE_KVP))}}
        times = []
        for _ in range(2):
            with timed() as elapsed:
                found = orthanc.request("POST", "/tools/find", query, timeout=3600)
            times.append(elapsed.seconds)
        studies = (orthanc.request("GET", f"/instances/{instance}/study") for instance in found)
        return min(times), {study["MainDicomTags"]["StudyInstanceUID"] for study in studies}


def as_file(header):
    inline = ((tag, item) for tag, item in header.items() if "BulkDataURI" not in item)
    meta = file_meta(header["00080016"]["Value"][0], header["00080018"]["Value"][0], generated.EXPLICIT)
    return meta + b"".join(encoded(tag, canonical.encode(item)) for tag, item in inline)


@lru_cache(maxsize=4096)
def encoded(tag, item_json):
    item, output = json.loads(item_json), DicomBytesIO()
    output.is_little_endian, output.is_implicit_VR = True, False
    key = next((key for key in item if key != "vr"), None)
    write_data_element(output, DataElement.from_json(Dataset, tag, item["vr"], item.get(key), key), ["utf8"])
    return output.getvalue()


def batches(items):
    items = iter(items)
    while batch := list(islice(items, 500)):
        yield batch


if __name__ == "__main__":
    run(main)
