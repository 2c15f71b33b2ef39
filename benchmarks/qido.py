"""QIDO-RS beside Orthanc, among 10,000 instances with a real CT header and small pixel data."""

import json

from benchmarks.common import figure, run, wait_until_idle
from benchmarks.web_peers import peers, race
from edgenode.dicom import part10
from edgenode.dicom.transcode import transcode
from edgenode.model.attributes import SOP_CLASS_UID, text_of
from tests.dicom.handmade import open_file
from tests.support import shared
from tests.support.headers import item

RESULTS, OTHER_STUDIES, SLICES = 1000, 1800, 5
QUERIES = {
    "1,000 studies by date": "/studies?StudyDate=20240101-20241231",
    "1,000 instances of a series": "/studies/2.25.0/series/2.25.0.1/instances",
}


def files():
    scanner, header = open_file(shared.files("ct-head")[0])
    pixels = item(Rows=3, Columns=1) | {"7FE00010": {"vr": "OW", "InlineBinary": "AAAAAAAA"}}
    for study in range(OTHER_STUDIES + 1):
        for number in range(1, (SLICES if study else RESULTS) + 1):
            uid = f"2.25.{study}.1.{number}"
            changes = pixels | item(
                PatientID=f"P{study}",
                PatientName=f"Patient^{study}",
                StudyDate=f"{2024 if 0 < study <= RESULTS else 2023}{study % 12 + 1:02}{study % 28 + 1:02}",
                StudyInstanceUID=f"2.25.{study}",
                SeriesInstanceUID=f"2.25.{study}.1",
                SOPInstanceUID=uid,
                InstanceNumber=number,
            )
            meta = part10.file_meta(text_of(header.json, SOP_CLASS_UID), uid, header.syntax)
            yield meta + b"".join(transcode(scanner, header.syntax, header.json, header.syntax, changes))


def check(body):
    assert len(json.loads(body)) == RESULTS


def main(scratch):
    content = list(files())
    with peers(scratch) as (node, *servers):
        for server in servers:
            server.store(content)
        wait_until_idle(node)
        for name, path in QUERIES.items():
            ours, theirs = race(servers, path, "application/dicom+json", check)
            figure(f"{name}: edgenode", ours * 1000, "ms")
            figure(f"{name}: Orthanc", theirs * 1000, "ms")
            figure(f"{name}: speed against Orthanc", theirs / ours, "times", at_least=20)


if __name__ == "__main__":
    run(main)
