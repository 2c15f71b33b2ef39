"""Stores and replicates the shared CT sets on Apache CouchDB, beside the plain design.

    EDGENODE_TEST_COUCHDB_URL=http://ADMIN:PASSWORD@127.0.0.1:5984 python -m benchmarks.couchdb_store

The plain design is one document for each instance, with the file as its attachment, and CouchDB's own
replicator. Its headers are converted before the clock starts, and it is spared the DICOM network.
"""

import http.client
import json
import secrets
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit

import pydicom
import pytest

from benchmarks.common import figure, run, timed
from edgenode.archive.local_node import LocalNode
from edgenode.storage.backend import spool_of
from edgenode.storage.couch.address import parse_url
from tests.support import couch, needs, samples, shared, wait
from tests.support.nodes import Network

SETS = ("ct-head", "ct-phantom")
FAR_SECONDS = 0.6
PATIENCE = 300


def main(scratch):
    if not couch.APACHE_URL:
        pytest.skip("set EDGENODE_TEST_COUCHDB_URL to an Apache CouchDB on this machine")
    rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    headers = {
        path: pydicom.dcmread(path, stop_before_pixels=True) for name in SETS for path in shared.files(name)
    }
    documents = {path: header.to_json_dict() for path, header in headers.items() if "Rows" in header}
    version = couch.request(couch.APACHE_URL, "GET", "")[1]["version"]
    print(f"CouchDB {version}; {len(documents)} instances; the median of {rounds} rounds")

    plain, ours = [], []
    for number in range(rounds):
        plain.append(plain_design(documents))
        ours.append(edgenode(scratch / str(number), list(documents)))
    for label, target in (
        ("acknowledged", 1),
        ("in CouchDB", 1),
        ("across loopback", 1),
        ("across 600 ms", 3),
        ("across 600 ms, with connecting", None),
    ):
        theirs, mine = (
            len(documents) / statistics.median(one[label] for one in side) for side in (plain, ours)
        )
        figure(f"{label}: plain design", theirs, "instances/s")
        figure(f"{label}: edgenode", mine, "instances/s")
        figure(f"{label}: edgenode over plain", mine / theirs, "times", at_least=target)


def plain_design(documents):
    with couch.server() as url:
        source = f"{couch.prefix_of(url)}-plain"
        couch.request(url, "PUT", source)
        with timed() as storing:
            put_each(url, source, documents)
        seconds = dict.fromkeys(("acknowledged", "in CouchDB"), storing.seconds)
        seconds["across loopback"], _ = replicate(url, source, url, len(documents))
        with couch.behind_link(url, rtt=FAR_SECONDS) as (link, far):
            return seconds | far_seconds(*replicate(url, source, far, len(documents), link))


def far_seconds(copying, connecting):
    return {"across 600 ms": copying, "across 600 ms, with connecting": copying + connecting}


def seconds_connecting(link, is_connected):
    """From the first connection through the link, if there is one."""
    wait.until(lambda: not link or link.connections, interval=0.005)
    with timed() as connecting:
        wait.until(is_connected, interval=0.01)
    return connecting.seconds


def put_each(url, database, documents):
    parts, login = urlsplit(url), parse_url(url, "any").login
    with closing(http.client.HTTPConnection(parts.hostname, parts.port)) as connection:
        for number, (path, header) in enumerate(documents.items()):
            data, boundary = path.read_bytes(), secrets.token_hex(16)
            stub = {"follows": True, "content_type": "application/dicom", "length": len(data)}
            document = json.dumps({"header": header, "_attachments": {"file": stub}})
            before = (
                f"--{boundary}\r\nContent-Type: application/json\r\n\r\n{document}\r\n--{boundary}\r\n\r\n"
            )
            headers = {
                "Authorization": login.header,
                "Content-Type": f"multipart/related; boundary={boundary}",
            }
            body = before.encode() + data + f"\r\n--{boundary}--".encode()
            connection.request("PUT", f"/{database}/{number}", body, headers)
            reply = connection.getresponse()
            assert reply.status == 201, reply.read()
            reply.read()


def replicate(url, source, target_url, count, link=None):
    """Seconds from when the job shows as running: after CouchDB's random wait, and after it has connected."""
    target = f"{source}-{secrets.token_hex(3)}"
    couch.request(url, "PUT", target)
    job = {
        "source": f"{url.partition('?')[0]}/{source}",
        "target": f"{target_url.partition('?')[0]}/{target}",
    }
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(couch.request, url, "POST", "_replicate", job)
        connecting = seconds_connecting(
            link, lambda: target in str(couch.request(url, "GET", "_active_tasks"))
        )
        with timed() as copying:
            wait.until(lambda: couch.request(url, "GET", target)[1]["doc_count"] == count, timeout=PATIENCE)
        call.result()
    return copying.seconds, connecting


def edgenode(folder, files):
    with Network(folder) as network:
        clinic = network.node("clinic", couchdb=True)
        with LocalNode(clinic.folder) as local:
            spool = spool_of(local.archive.stores)
            started = time.perf_counter()
            needs.run_dcmtk("storescu", "-aec", clinic.aet, "127.0.0.1", clinic.dicom_port, *files)
            seconds = {"acknowledged": time.perf_counter() - started}
            wait_until_in_couchdb(local, spool, len(files))
            seconds["in CouchDB"] = time.perf_counter() - started
        seconds["across loopback"], _ = send_up(network, clinic, files, 0)
        return seconds | far_seconds(*send_up(network, clinic, files, FAR_SECONDS))


def send_up(network, clinic, files, rtt):
    """Seconds from when the link is up until all is verified, and in a new hub's CouchDB."""
    clinic.stop()
    hub = network.node(f"hub-{round(rtt * 1000)}", "regional", couchdb=True)
    link = network.link(hub, rtt=rtt) if rtt else None
    clinic.join(hub, via=link)
    if link:
        link.connections = 0
    with LocalNode(hub.folder) as local:
        spool = spool_of(local.archive.stores)
        clinic.start(ready=False)
        connecting = seconds_connecting(link, lambda: f"link to {hub.name} is up" in clinic.log())
        with timed() as sending:
            wait_until_in_couchdb(local, spool, len(files))
    assert hub.digests() == samples.digests(files)
    clinic.cli("peer", "revoke", hub.name)
    hub.stop()
    return sending.seconds, connecting


def wait_until_in_couchdb(local, spool, count):
    """Until the node holds every instance, and CouchDB has its document and its bytes."""
    index, digests = (
        local.archive.index._db,
        "SELECT digest FROM instances JOIN objects USING (id) WHERE held",
    )
    wait.until(lambda: len(index.rows(digests)) == count, timeout=PATIENCE)
    held = {row[0] for row in index.rows(digests)}
    ids = [row[0] for row in index.rows("SELECT id FROM documents WHERE kind = 'instance'")]
    wait.until(lambda: held.isdisjoint(name[:64] for name in spool.local_objects.names()), timeout=PATIENCE)
    wait.until(lambda: not spool.local_catalog.get(ids), timeout=PATIENCE)


if __name__ == "__main__":
    run(main)
