"""Each service against DCMTK's tools with their options varied, and our answers against Orthanc's."""

import pydicom
from pydicom import uid

from tests.dimse import peers
from tests.support import needs, samples
from tests.support.orthanc import Orthanc
from tests.support.ports import free_port

STORING = (
    "",
    "-xi",
    "-xb",
    "-xe",
    "-xd",
    "-R",
    "+C",
    "-pdu 4096",
    "--max-send-pdu 4096",
    "--abort",
    "-usr me",
)
GETTING = ("", "+xi", "+xb", "+xd", "+xs", "-xi", "-xb", "-pdu 4096", "--abort")
MOVING = ("", "+xi", "+xb", "+xd", "+xa", "+xv", "-xi", "-xb", "-pdu 4096", "+B")
QUERIES = (
    "STUDY PatientName=*",
    "STUDY PatientName=okoye*",
    "STUDY PatientName=Oko?e^Ada",
    "STUDY PatientName=*^Ada",
    "STUDY PatientName=Okoye",
    "STUDY PatientID=P_1",
    "STUDY PatientID=P%*",
    "STUDY PatientID=P?1",
    "STUDY StudyDate=20240102",
    "STUDY StudyDate=20240102-",
    "STUDY StudyDate=-20240102",
    "STUDY StudyDate=20240101-20240102",
    "STUDY StudyTime=080000-120000",
    "STUDY ModalitiesInStudy=MR",
    "STUDY ModalitiesInStudy=MR\\US",
    "STUDY AccessionNumber=A[1]",
    "STUDY AccessionNumber=A*",
    "STUDY StudyDescription=*head*",
    "STUDY PatientBirthDate=19700101-19701231",
    "SERIES Modality=CT",
    "SERIES SeriesNumber=2",
    "IMAGE InstanceNumber=1",
    f"IMAGE SOPClassUID={uid.CTImageStorage}",
)


def call(tool, peer, *arguments):
    needs.run_dcmtk(tool, "-aec", peer.aet, "127.0.0.1", peer.dicom_port, *arguments)


def keys(level, *pairs):
    return [word for pair in (f"QueryRetrieveLevel={level}", *pairs) for word in ("-k", pair)]


def pixels_in(folder):
    return {one.SOPInstanceUID: one.pixel_array.tolist() for one in map(pydicom.dcmread, folder.iterdir())}


def test_images_come_and_go_whole_with_any_options(node, tmp_path, monkeypatch):
    study, port = samples.study(len(STORING), rows=64), free_port()
    peers.register(node, "MOVESCU", port)
    for options, path in zip(STORING, samples.write(study, tmp_path), strict=True):
        call("storescu", node, path, *options.split())
    wanted = ["-S", *keys("STUDY", f"StudyInstanceUID={study[0].StudyInstanceUID}")]
    calls = [("getscu", one) for one in GETTING] + [("movescu", f"+P {port} {one}") for one in MOVING]
    for number, (tool, options) in enumerate(calls):
        (folder := tmp_path / f"out-{number}").mkdir()
        monkeypatch.chdir(folder)
        call(tool, node, *wanted, *options.split())
        assert pixels_in(folder) == {one.SOPInstanceUID: one.pixel_array.tolist() for one in study}, options


def test_queries_find_what_they_find_at_orthanc(node, tmp_path):
    people = [
        ("Okoye^Ada", "P_1", "CT", "A[1]"),
        ("OKOYE^Ben", "P%1", "MR", "A1"),
        ("Li^Ada", "PX1", "US", ""),
    ]
    stored = [
        dataset
        for day, (name, patient, modality, accession) in enumerate(people, 1)
        for dataset in samples.study(
            2,
            series=2,
            PatientName=name,
            PatientID=patient,
            Modality=modality,
            AccessionNumber=accession,
            StudyDate=f"2024010{day}",
            StudyTime=f"{5 * day:02}0000",
        )
    ]
    node.store(stored)

    def answers(peer, query):
        level, pair = query.split()
        unique = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID", "IMAGE": "SOPInstanceUID"}[
            level
        ]
        (folder := tmp_path / f"{peer.aet}-{QUERIES.index(query)}").mkdir()
        call("findscu", peer, "-S", *keys(level, unique, pair), "-X", "-od", folder)
        return sorted(pydicom.dcmread(path)[unique].value for path in folder.iterdir())

    with Orthanc(tmp_path / "orthanc") as orthanc:
        orthanc.store(stored)
        expected = {query: answers(orthanc, query) for query in QUERIES}
    assert [query for query in QUERIES if not expected[query]] == ["STUDY PatientName=Okoye"]
    assert {query: answers(node, query) for query in QUERIES} == expected
