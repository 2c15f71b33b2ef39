"""Orthanc as the other archive, in both directions."""

import pytest
from pydicom.uid import RLELossless

from tests.dimse import peers
from tests.support import samples, wait
from tests.support.orthanc import Orthanc

CUT_AT = 3


@pytest.fixture
def orthanc(node, tmp_path_factory):
    """It cuts a list of studies short, as many archives do."""
    with Orthanc(tmp_path_factory.mktemp("orthanc"), LimitFindResults=CUT_AT) as orthanc:
        orthanc.allow(node.aet, node.dicom_port)
        peers.register(node, orthanc.aet, orthanc.dicom_port)
        yield orthanc


def test_orthanc_stores_with_commitment_then_finds_and_moves_back(node, orthanc):
    study, modality = samples.study(3, PatientName="Núñez^José"), f"/modalities/{node.aet}"
    sent = orthanc.request(
        "POST", f"{modality}/store", {"Resources": orthanc.store(study), "StorageCommitment": True}
    )
    report = f"/storage-commitment/{sent['StorageCommitmentTransactionUID']}"
    wait.until(lambda: orthanc.request("GET", report)["Status"] != "Pending")
    assert len(orthanc.request("GET", report)["Success"]) == 3

    orthanc.clear()
    query = orthanc.request(
        "POST", f"{modality}/query", {"Level": "Study", "Query": {"PatientName": "nunez*"}}
    )
    (answer,) = orthanc.request("GET", f"{query['Path']}/answers?expand&simplify")
    assert answer["PatientName"] == "Núñez^José"
    orthanc.request("POST", f"{query['Path']}/retrieve", {"TargetAet": orthanc.aet})
    assert samples.digests(orthanc.files()) == samples.digests(study)


def test_send_delivers_the_same_bytes(node, orthanc):
    study = samples.study(2) + samples.study(1, syntax=peers.PLAIN[1])
    node.store(study)
    result = node.cli(
        "send", orthanc.aet, "--study", study[0].StudyInstanceUID, "--study", study[2].StudyInstanceUID
    )
    assert result.stdout == "3 sent to ORTHANC\n"
    assert samples.digests(orthanc.files()) == samples.digests(study)


def test_pull_gets_past_a_cut_list_and_then_fetches_only_what_is_missing(node, orthanc):
    studies = [samples.study(2, StudyDate=f"2019010{day}") for day in range(1, 3 * CUT_AT)]
    wanted, unwanted = [dataset for study in studies for dataset in study], samples.instance()
    orthanc.store([*wanted[1:], unwanted])
    pull = ("pull", orthanc.aet, "--match", "StudyDate=-20191231")
    assert node.cli(*pull).stdout == "8 studies: 15 instances fetched, 0 here already\n"
    orthanc.store(wanted[:1])
    assert node.cli(*pull).stdout == "8 studies: 1 instances fetched, 15 here already\n"
    held = node.digests()
    assert samples.digests(wanted) <= held
    assert samples.digest(unwanted) not in held


def test_pull_works_while_the_node_is_stopped_by_move_and_by_get(node, orthanc):
    node.stop()
    for options in ([], ["--get"]):
        study = samples.study(3)
        study[0].compress(RLELossless)
        orthanc.store(study)
        assert "3 instances fetched" in node.cli("pull", orthanc.aet, *options).stdout
    assert samples.digests(orthanc.files()) <= node.digests()
    result = node.cli("pull", orthanc.aet, "--study", "1.2.3", check=False)
    assert (result.returncode, "no such study" in result.stdout) == (1, True)


def test_verify_gets_past_cut_lists_of_studies_series_and_instances(node, tmp_path):
    datasets = samples.study(3, series=3) + [samples.instance(StudyDate=f"2019010{day}") for day in (1, 2, 3)]
    with Orthanc(tmp_path / "orthanc", LimitFindResults=2, LimitFindInstances=2) as orthanc:
        orthanc.allow(node.aet, node.dicom_port)
        peers.register(node, orthanc.aet, orthanc.dicom_port)
        orthanc.store(datasets)
        node.store(datasets[:8] + datasets[9:])
        result = node.cli("verify", orthanc.aet, "--json", check=False)
    named = [one.SOPInstanceUID in result.stdout for one in datasets]
    assert (result.returncode, named) == (1, [index == 8 for index in range(12)]), result.stderr
