"""Orthanc's DICOMweb plugin as the client, in both directions."""

import pytest
from pydicom.uid import RLELossless

from tests.support import samples
from tests.support.orthanc import Orthanc
from tests.web.dicomweb.caller import parts

SERVER = "/dicom-web/servers/node"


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
