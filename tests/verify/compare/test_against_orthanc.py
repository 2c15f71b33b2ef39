"""`edgenode verify` against real archives."""

import copy
import json
from datetime import datetime, timedelta

import pytest
from pydicom.uid import RLELossless

from edgenode.archive.local_node import LocalNode
from edgenode.sync.trust.certificate import new_certificate
from edgenode.verify.compare import runs
from tests.support import samples, wait
from tests.support.orthanc import Orthanc
from tests.support.ports import free_port

METHODS = ("get", "move", "dicomweb")
SOUND = samples.study(2, series=2, StudyDate="20240101")
SPOILT = samples.study(5, StudyDate="20240202", PatientName="Quispe^Rosa")
ONLY_THERE = samples.instance(StudyDate="20240303")


def spoilt():
    pixel, name, _missing, *same = copy.deepcopy(SPOILT)
    values = pixel.pixel_array.copy()
    values[3, 5] += 1
    pixel.PixelData = values.tobytes()
    name.PatientName = "Quispe^Rosalia"
    return [*same, pixel, name]


@pytest.fixture
def node(network, orthanc, tmp_path_factory):
    port = free_port()
    node = network.node("clinic", start=False, settings={"verify": {"move_port": port}})
    node.cli("import", *samples.write([*SOUND, *SPOILT], tmp_path_factory.mktemp("files")))
    node.cli("device", "add", orthanc.aet, orthanc.address, "--dicomweb", orthanc.dicomweb_url)
    orthanc.allow(node.aet, node.dicom_port)
    orthanc.allow("EDGEVERIFY", port)
    compressed = copy.deepcopy(SOUND[0])
    compressed.compress(RLELossless, generate_instance_uid=False)
    compressed.InstanceAvailability = "ONLINE"
    orthanc.store([compressed, *SOUND[1:], *spoilt(), ONLY_THERE])
    node.move_port, node.tls_port = port, free_port()
    (node.folder / "dicom.pem").write_bytes(new_certificate())
    files = dict.fromkeys(("tls_certificate", "tls_key", "tls_trusted"), "dicom.pem")
    node.configure("dicom", tls_port=node.tls_port, **files)
    return node.start()


def verify(node, *arguments):
    result = node.cli("verify", *arguments, "--json", check=False)
    assert result.stdout, result.stderr
    return result.returncode, json.loads(result.stdout)


def test_equal_archives_exit_0_in_spite_of_compression_and_a_harmless_addition(node):
    result = node.cli("verify", "ORTHANC", "--method", "get", "--query", "StudyDate=20240101")
    assert "4 instances, 4 compared in full" in result.stdout
    assert "Expected differences, not shown: 1." in result.stdout
    assert result.stdout.endswith("No differences.\n")


@pytest.mark.parametrize("method", METHODS)
def test_a_changed_pixel_a_changed_name_and_missing_instances_are_each_named_exactly(node, method):
    code, report = verify(node, "ORTHANC", "--method", method)
    found = {finding["instance"]: finding for finding in report["findings"]}
    assert (code, len(report["findings"]), report["counts"]["compared"]) == (1, 4, 8)
    pixel, name, missing = (found[dataset.SOPInstanceUID] for dataset in SPOILT[:3])
    was = int(SPOILT[0].pixel_array[3, 5])
    assert (pixel["frame"], pixel["pixels"]) == (
        1,
        [{"row": 3, "column": 5, "left": [was], "right": [was + 1]}],
    )
    assert (name["tag"], name["keyword"]) == ("(0010,0010)", "PatientName")
    assert name["left"] == {"vr": "PN", "length": 12, "text": "Quispe^Rosa"}
    assert name["right"] == {"vr": "PN", "length": 14, "text": "Quispe^Rosalia"}
    assert (missing["kind"], missing["archive"]) == ("missing", "ORTHANC")
    assert found[ONLY_THERE.SOPInstanceUID]["archive"] == "clinic"
    with LocalNode(node.folder) as local:
        assert [tuple(row) for row in local.archive.index._db.rows("SELECT count(*) FROM instances")] == [
            (9,)
        ]
    assert list((node.folder / "verifying").iterdir()) == []


def test_two_archives_are_compared_with_each_other(node, orthanc, tmp_path):
    listing = tmp_path / "studies.csv"
    listing.write_text(f'Study UID;Note\r\n"{SPOILT[0].StudyInstanceUID}";checked\r\n', encoding="utf-16")
    with Orthanc(tmp_path / "other", "OFFSITE", dicom=False) as other:
        other.store(SPOILT)
        node.cli("device", "add", other.aet, other.address, "--dicomweb", other.dicomweb_url)
        result = node.cli("verify", "OFFSITE", "ORTHANC", "--study-list", listing, check=False)
    assert result.returncode == 1
    assert f"  Instance {SPOILT[2].SOPInstanceUID}\n    missing from ORTHANC\n" in result.stdout
    assert "      OFFSITE: PN, length 12, [Quispe^Rosa]\n" in result.stdout
    assert "Differences: 3 (missing 1, element 1, pixels 1)." in result.stdout


@pytest.mark.parametrize("method", ["auto", "move"])
def test_a_node_equals_what_it_serves_over_tls(run, node, method):
    run(node.folder, "device", "add", node.aet, f"127.0.0.1:{node.tls_port}", "--tls")
    run(node.folder, "device", "add", "EDGEVERIFY", f"127.0.0.1:{node.move_port}", "--tls")
    assert "9 compared in full" in node.cli("verify", node.aet, "--method", method).stdout


def test_an_archive_that_cannot_be_asked_is_never_called_equal(node):
    node.cli("device", "add", "GONE", f"127.0.0.1:{free_port()}")
    result = node.cli("verify", "GONE", check=False)
    assert (result.returncode, result.stdout) == (1, "")
    assert "Cannot reach GONE" in result.stderr


def test_a_move_destination_that_the_archive_does_not_know_is_explained(node):
    node.configure("verify", move_aet="STRANGER")
    result = node.cli("verify", "ORTHANC", "--method", "move", check=False)
    assert result.returncode == 1
    assert "Register STRANGER" in result.stderr


def test_quiet_hours_start_a_run_that_is_kept_and_raises_an_alarm(node):
    hours = "-".join(f"{datetime.now() + timedelta(hours=shift):%H:%M}" for shift in (-1, 1))
    node.configure("verify", archives=["ORTHANC"], quiet_hours=hours, study_percent=100, image_percent=100)
    with LocalNode(node.folder) as local:
        (alarm,) = wait.until(
            lambda: [a for a in local.alarms.all() if a.key == "verify:ORTHANC"], "an alarm"
        )
        (run,) = [run for run in runs.recent(local) if run.actor == "schedule"]
    assert "4 differences" in str(alarm.message)
    assert "Quispe^Rosalia" in node.cli("verify", "--show", run.id, check=False).stdout
    assert "Quispe" not in node.log()
