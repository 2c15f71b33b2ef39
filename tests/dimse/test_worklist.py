import json
import urllib.error
import urllib.request

import pydicom
import pytest
from pynetdicom.sop_class import ModalityPerformedProcedureStep as MPPS

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import orders
from edgenode.model.errors import BadCall, NotFound
from tests.dimse import peers
from tests.support import needs, samples, wait

STEP = "ScheduledProcedureStepSequence[0]."
ORDER = {
    "PatientName": "Peña^Inés",
    "PatientID": "7",
    "Modality": "CR",
    "RequestedProcedureDescription": "Chest",
}


@pytest.fixture
def archive(node):
    with LocalNode(node.folder) as local:
        yield local.archive


@pytest.fixture
def worklist(node, tmp_path_factory):
    def run(*keys):
        folder = tmp_path_factory.mktemp("answers")
        keys = [part for key in ("StudyInstanceUID", *keys) for part in ("-k", key)]
        needs.run_dcmtk("findscu", "-W", "-X", "-od", folder, *keys, "127.0.0.1", node.dicom_port)
        return {answer.StudyInstanceUID: answer for answer in map(pydicom.dcmread, folder.iterdir())}

    return run


def new_order(archive, **changes):
    return orders.create(archive, ORDER | changes, author="test").as_json()["StudyInstanceUID"]


def test_an_order_from_the_command_line_is_on_the_worklist_until_cancelled(node, worklist):
    uid = node.cli(
        *(
            "order",
            "add",
            "--patient-name",
            "Núñez^José",
            "--patient-id",
            "P9",
            "--modality",
            "us",
            "--urgent",
        ),
        *("--procedure", "Abdomen", "--date", "2031-05-06", "--time", "14:30", "--accession", "A77"),
    ).stdout.strip()
    returned = [
        "RequestedProcedureID",
        "RequestedProcedurePriority",
        "ReferencedStudySequence",
        "PatientWeight",
    ]
    in_step = [
        "Modality=US",
        "ScheduledProcedureStepStartDate=20310501-20310531",
        "ScheduledProcedureStepStartTime",
    ]
    answer = worklist("PatientName=nunez*", *returned, *(STEP + key for key in in_step))[uid]
    assert (answer.PatientName, answer.RequestedProcedureID) == ("Núñez^José", "A77")
    assert (answer.RequestedProcedurePriority, answer.ReferencedStudySequence) == ("STAT", [])
    assert [element.value for element in answer.ScheduledProcedureStepSequence[0]] == [
        "US",
        "20310506",
        "143000",
    ]
    assert uid not in worklist(STEP + "Modality=CT")
    assert "Núñez^José" in node.cli("order", "list").stdout
    node.cli("order", "cancel", "A77")
    assert uid not in worklist()


def test_an_order_for_no_station_is_for_whichever_asks(archive, worklist):
    anywhere, here, there = (new_order(archive, ScheduledStationAETitle=aet) for aet in ("", "CR1", "CR2"))
    answers = worklist(STEP + "ScheduledStationAETitle=CR1")
    assert answers.keys() & {anywhere, here, there} == {anywhere, here}
    assert answers[anywhere].ScheduledProcedureStepSequence[0].ScheduledStationAETitle == "CR1"


def test_images_complete_an_order_and_corrections_reach_it(node, archive, worklist):
    uid = new_order(archive)
    archive.write("correction", f"clinic:{uid}", {"changes": {"PatientName": "Pena^Agnes"}})
    assert worklist("PatientName")[uid].PatientName == "Pena^Agnes"
    node.store(samples.instance(StudyInstanceUID=uid))
    assert uid not in worklist()
    with pytest.raises(BadCall, match="has been performed"):
        orders.cancel(archive, orders.get(archive, uid), author="test")


def test_a_performed_step_moves_its_order_along_and_ends_once(node, archive, worklist):
    uid, step = new_order(archive), samples.uid()
    scheduled = [peers.data_set(StudyInstanceUID=uid)]
    begun = peers.data_set(
        ScheduledStepAttributesSequence=scheduled, PerformedProcedureStepStatus="IN PROGRESS"
    )
    begun.update({"PerformedProcedureStepStartDate": "20250131", "PerformedProcedureStepStartTime": "0900"})
    ended = peers.data_set(PerformedProcedureStepEndDate="20250131", PerformedProcedureStepEndTime="0912")
    ended.PerformedProcedureStepStatus = "COMPLETED"
    with peers.calling(node, MPPS) as association:
        assert association.send_n_set(ended, MPPS, step)[0].Status == 0x0112
        assert association.send_n_create(ended, MPPS, step)[0].Status == 0x0106
        assert association.send_n_create(begun, MPPS, step)[0].Status == 0
        assert association.send_n_create(begun, MPPS, step)[0].Status == 0x0111
        (item,) = worklist(STEP + "ScheduledProcedureStepStatus")[uid].ScheduledProcedureStepSequence
        assert item.ScheduledProcedureStepStatus == "STARTED"
        assert association.send_n_set(ended, MPPS, step)[0].Status == 0
        assert association.send_n_set(ended, MPPS, step)[0].Status == 0x0110
    assert orders.get(archive, uid).state == "completed"
    last, _ = orders.last_step(archive, step)
    assert (last.started, last.ended, last.station) == ("202501310900", "202501310912", "VIEWER")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"PatientID": " "}, "needs PatientID"),
        ({"PatientID": "a\\b"}, "no backslash"),
        ({"PatientID": 7}, "must be text"),
        ({"PatientBirthDate": "01/02/1990"}, "such as"),
        ({"PatientBirthDate": "1990-02-30"}, "such as"),
        ({"ScheduledProcedureStepStartTime": "25:00"}, "a time such as"),
        ({"PatientSex": "X"}, "one of F, M, O"),
        ({"PatientsName": "A"}, "no field 'PatientsName'"),
    ],
)
def test_a_bad_order_names_its_field(archive, changes, message):
    with pytest.raises(BadCall, match=message):
        new_order(archive, **changes)


def test_an_order_for_an_unknown_site_is_refused(archive):
    with pytest.raises(NotFound, match="elsewhere"):
        orders.create(archive, ORDER, site="elsewhere", author="test")


def test_an_order_posted_at_a_hub_reaches_its_clinic_and_its_outcome_comes_back(node, network, worklist):
    hub = network.node("hub", "regional")
    node.join(hub)
    token = hub.token()

    def call(method, path, body=None):
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        request = urllib.request.Request(f"{hub.url}/api/orders{path}", body, headers, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            return json.load(reply)

    with pytest.raises(urllib.error.HTTPError, match="400"):
        call("POST", "", b"[1]")
    own, cancelled, wanted = (
        call("POST", "", json.dumps(ORDER | {"site": site}).encode())["StudyInstanceUID"]
        for site in ("hub", "clinic", "clinic")
    )
    call("DELETE", f"/{cancelled}")
    wait.until(lambda: worklist().keys() & {own, cancelled, wanted} == {wanted})
    node.store(samples.instance(StudyInstanceUID=wanted))
    wait.until(
        lambda: {o["StudyInstanceUID"]: o["state"] for o in call("GET", "?all=true")}[wanted] == "completed"
    )


def test_the_worklist_answers_as_dcmtks_does(archive, worklist):
    """The expected values are those of DCMTK 3.6's wlmscpfs for the same four entries."""
    moments = {"a": "20310506 0830", "b": "20310506 1430", "c": "20310507 0900", "d": "20310508 2359"}
    names = {
        new_order(archive, **dict(zip((orders.DATE, orders.TIME), moment.split(), strict=True))): name
        for name, moment in moments.items()
    }
    for dates, times, expected in (
        ("", "0830", "a"),
        ("", "08-09", "ac"),
        ("20310506", "1200-1800", "b"),
        ("20310506-20310507", "1200-1000", "bc"),
        ("20310506-20310508", "0900-1000", "bc"),
        ("20310506-", "1200-", "bcd"),
        ("-20310507", "-0800", "ab"),
    ):
        found = worklist(f"{STEP}{orders.DATE}={dates}", f"{STEP}{orders.TIME}={times}")
        assert "".join(sorted(map(names.get, found))) == expected, (dates, times)
    (step,) = next(iter(worklist("ScheduledProcedureStepSequence").values())).ScheduledProcedureStepSequence
    assert (step.ScheduledPerformingPhysicianName, step.ScheduledStationName) == ("", "")
