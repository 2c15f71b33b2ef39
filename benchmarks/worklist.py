"""How long the worklist and the inbox take to open at a hub with 100,000 studies.

The worst case: no study has a report, and all are in the pool of the account with a scope.

    python -m benchmarks.worklist [STUDIES]
"""

import itertools
import statistics
import sys

from benchmarks.common import figure, run, timed, wait_until_idle
from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import new_document
from edgenode.web import accounts
from tests.support.headers import EXPLICIT, item
from tests.support.nodes import Network
from tests.web.console.harness import Client

TARGET_MS, ROUNDS, BATCH = 200, 15, 3000
PAGES = (
    "/reading",
    "/reading?show=newest",
    "/reading?only=overdue&modality=CT&site=clinic-7",
    "/reading?modality=MR",  # Nothing matches, so every case is looked at.
    "/",
)


def main(scratch):
    count = int(sys.argv[1]) if sys.argv[1:] else 100_000
    with Network(scratch) as network:
        hub = network.node("hub", "regional", start=False)
        hub.cli("pool", "add", "all")
        hub.cli("user", "add", "unlimited", "--role", "radiologist")
        hub.cli("user", "add", "scoped", "--role", "radiologist", "--pool", "all")
        with LocalNode(hub.folder) as local:
            documents = (one for number in range(count) for one in documents_of(number))
            while batch := list(itertools.islice(documents, BATCH)):
                local.archive.put(batch)
            sessions = {name: accounts.start_session(local.private, name) for name in ("unlimited", "scoped")}
        hub.cli("reindex", timeout=count)
        wait_until_idle(hub.start())
        for name, secret in sessions.items():
            client = Client(hub.url)
            client.cookies.set("edgenode-hub-session", secret, domain="127.0.0.1")
            with timed() as first:
                assert f"{count:,} studies to read" in client.text("/reading").replace(
                    str(count), f"{count:,}"
                )
            figure(f"{name}: the first page after a start", first.seconds * 1000, "ms")
            for page in PAGES if name == "unlimited" else PAGES[:-1]:
                figure(f"{name}: {page}", median_ms(client, page), "ms", at_most=TARGET_MS)


def documents_of(number):
    site, uid = f"clinic-{number % 40}", f"2.25.{number + 1}"
    header = item(
        SOPClassUID="1.2.840.10008.5.1.4.1.1.2",
        SOPInstanceUID=f"{uid}.1.1",
        SeriesInstanceUID=f"{uid}.1",
        StudyInstanceUID=uid,
        Modality=("CT", "CR", "US")[number % 3],
        PatientName=f"Family{number}^Given",
        PatientID=str(number),
        StudyDate="20250101",
    )
    key, digest, at = f"{site}:{uid}", f"{number:064x}", f"2025-01-{number % 28 + 1:02}T00:00:00Z"
    objects = [{"digest": digest, "size": 530_000}]
    yield new_document(
        "instance", site, b"", key, {"syntax": EXPLICIT, "header": header, "objects": objects, "at": at}
    )
    yield new_document(
        "case", "hub", b"", key, {"topic": "routing", "covered": True, "pool": "all", "is_hub": True}
    )
    if number % 50 == 0:
        yield new_document("mark", site, b"", key, {"urgent": True, "clock": 1})


def median_ms(client, page):
    times = []
    for _ in range(ROUNDS):
        with timed() as elapsed:
            assert client.get(page).status_code == 200
        times.append(elapsed.seconds * 1000)
    return statistics.median(times)


if __name__ == "__main__":
    run(main)
