"""Orthanc's DICOMweb plugin as the client, in both directions."""

import pytest
from pydicom.uid import RLELossless

from tests.support import samples
from tests.support.orthanc import Orthanc
from tests.web.dicomweb.caller import Caller, parts, path_of, related

SERVER = "/dicom-web/servers/node"
OCTETS = 'multipart/related; type="application/octet-stream"'


@pytest.fixture
def peer(web, tmp_path_factory):
    server = {"Url": web.root + "/", "HttpHeaders": {"Authorization": f"Bearer {web.token}"}}
    settings = {"Enable": True, "Root": "/dicom-web/", "Servers": {"node": server}}
    with Orthanc(tmp_path_factory.mktemp("orthanc"), dicom=False, DicomWeb=settings) as orthanc:
        yield orthanc


def test_orthanc_stores_a_study_here(web, peer):
    study = samples.study(3)
    study[0].compress(RLELossless)
    peer.request("POST", f"{SERVER}/stow", {"Resources": peer.store(study)})
    back = parts(web.get(f"/studies/{study[0].StudyInstanceUID}"))
    assert samples.digests(body for _, body in back) == samples.digests(study)


def test_orthanc_finds_and_retrieves_a_study_from_here(web, peer):
    study = samples.study(3, PatientID="FOR-ORTHANC")
    web.store(*study)
    peer.clear()
    (found,) = peer.request(
        "POST", f"{SERVER}/qido", {"Uri": "/studies", "Arguments": {"PatientID": "FOR-ORTHANC"}}
    )
    peer.request("POST", f"{SERVER}/retrieve", {"Resources": [{"Study": found["0020000D"]["Value"]}]})
    assert samples.digests(peer.files()) == samples.digests(study)


def test_answers_agree_with_orthancs(web, peer):
    study = samples.study(2, series=2, frames=2, PatientName="Peña^Inés")
    study[0].compress(RLELossless)
    theirs = Caller(web.node, "")
    theirs.root = peer.dicomweb_url
    for server in (web, theirs):
        assert server.post(related(*study), "/studies/").status_code == 200

    def answers(server):
        for query in (
            "/studies/",
            "/series?SeriesNumber=2",
            "/instances?InstanceNumber=1&StudyDate=20240101-",
        ):
            found = server.get(query, "application/dicom+json").json()
            tags = ("00080018", "00100010", "0020000D", "0020000E")
            yield sorted(str([one.get(tag, {}).get("Value") for tag in tags]) for one in found)
        for dataset in study[:2]:
            (header,) = server.get(path_of(dataset) + "/metadata").json()
            yield {tag: value for tag, value in header.items() if "00100000" < tag < "7FE00000"}
            yield [body for _, body in parts(server.get(path_of(dataset) + "/frames/2,1", OCTETS))]

    assert list(answers(web)) == list(answers(theirs))
