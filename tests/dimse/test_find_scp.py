import pydicom
import pytest
from pynetdicom import sop_class as classes

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import commands, datasets
from edgenode.dimse.negotiation import associate
from edgenode.runtime.devices import Device
from tests.dimse import peers
from tests.support import needs, samples

STUDY_ROOT = classes.StudyRootQueryRetrieveInformationModelFind


def request(accession, procedure):
    return peers.data_set(AccessionNumber=accession, RequestedProcedureID=procedure)


HEAD = samples.study(3, series=2, PatientName="Núñez^José", PatientID="A", StudyDate="20230105")
CHEST = samples.study(1, PatientName="Núñez^José", PatientID="A", Modality="CR", StudyTime="230000")
KNEE = samples.study(
    1, PatientID="B", Modality="MR", RequestAttributesSequence=[request("X", "1"), request("Y", "2")]
)
UIDS = {study[0].StudyInstanceUID: name for name, study in (("head", HEAD), ("chest", CHEST), ("knee", KNEE))}


@pytest.fixture(autouse=True)
def filled(node):
    node.store(HEAD + CHEST + KNEE)


@pytest.fixture
def findscu(node, tmp_path):
    def run(level, *keys, model="-S", options=()):
        keys = [part for key in (f"QueryRetrieveLevel={level}", *keys) for part in ("-k", key)]
        needs.run_dcmtk(
            "findscu", model, *options, "-X", "-od", tmp_path, *keys, "127.0.0.1", node.dicom_port
        )
        return [pydicom.dcmread(path) for path in sorted(tmp_path.iterdir())]

    return run


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["PatientName"], "chest head knee"),
        (["PatientID=B"], "knee"),
        (["PatientID=b"], ""),
        (["PatientName=nun?z*"], "chest head"),
        (["SpecificCharacterSet=ISO_IR 192", "PatientName=NÚÑEZ^JOSÉ"], "chest head"),
        (["StudyDate=-20231231"], "head"),
        (["StudyDate=20240101-20240131", "StudyTime=2200-"], "chest"),
        (["ModalitiesInStudy=MR\\CR"], "chest knee"),
        (["StudyInstanceUID=" + "\\".join(list(UIDS)[:2])], "chest head"),
    ],
)
def test_findscu_matches_studies(findscu, keys, expected):
    answers = findscu("STUDY", "StudyInstanceUID", *keys)
    assert sorted(UIDS[answer.StudyInstanceUID] for answer in answers) == expected.split()


@pytest.mark.parametrize("options", [["-xe"], ["-xi"]])
def test_an_answer_holds_the_asked_and_the_computed_keys(node, findscu, options):
    keys = ["NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances", "ModalitiesInStudy", "PatientName"]
    (answer,) = findscu(
        "STUDY", "StudyDate=20230105", "InstanceAvailability", "PatientSize", *keys, options=options
    )
    assert [answer[key].value for key in keys] == [2, 6, "CT", "Núñez^José"]
    assert (answer.InstanceAvailability, answer.RetrieveAETitle) == ("ONLINE", node.aet)
    assert answer["PatientSize"].is_empty
    assert "PatientBirthDate" not in answer


def test_patient_root_counts_a_patients_studies(findscu):
    answers = findscu("PATIENT", "PatientID", "NumberOfPatientRelatedStudies", model="-P")
    assert {answer.PatientID: answer.NumberOfPatientRelatedStudies for answer in answers} == {"A": 2, "B": 1}


@pytest.mark.parametrize("model", ["-P", "-S"])
@pytest.mark.parametrize(
    ("level", "key", "values"), [("SERIES", "SeriesNumber", [1]), ("IMAGE", "InstanceNumber", [1, 2, 3])]
)
def test_the_lower_levels_keep_to_their_parents(findscu, model, level, key, values):
    above = [
        "PatientID=A",
        *(f"{name}={HEAD[0][name].value}" for name in ("StudyInstanceUID", "SeriesInstanceUID")),
    ]
    assert [answer[key].value for answer in findscu(level, *above, key, model=model)] == values


def test_a_sequence_matches_within_one_item_and_returns_that_item(findscu):
    item = "RequestAttributesSequence[0]."
    assert findscu("SERIES", f"{item}AccessionNumber=Y", f"{item}RequestedProcedureID=1") == []
    (answer,) = findscu("SERIES", f"{item}AccessionNumber=Y", f"{item}RequestedProcedureID")
    assert list(answer.RequestAttributesSequence) == [request("Y", "2")]


@pytest.mark.parametrize(("asked", "given"), [("ISO_IR 100", "ISO_IR 100"), ("ISO_IR 144", "ISO_IR 192")])
def test_answers_are_in_the_callers_character_set_where_they_fit(findscu, asked, given):
    (answer,) = findscu("STUDY", f"SpecificCharacterSet={asked}", "StudyDate=20230105", "PatientName")
    assert (answer.SpecificCharacterSet, answer.PatientName) == (given, "Núñez^José")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_bad_identifier_is_named_and_the_association_lives_on(node):
    cases = [({"QueryRetrieveLevel": "PATIENT"}, "Level"), ({"PatientID": ""}, "Level")]
    cases.append(({"QueryRetrieveLevel": "STUDY", "StudyDate": "yesterday"}, "date"))
    with peers.calling(node, STUDY_ROOT) as association:
        for keys, word in cases:
            ((status, _),) = association.send_c_find(peers.data_set(**keys), STUDY_ROOT)
            assert (status.Status, word in status.ErrorComment) == (0xA900, True)


def test_cancel_ends_the_answers(node):
    """The request and its cancellation go in one segment, so the outcome does not depend on timing."""
    peers.register(node, node.aet)
    target, proposals = Device(node.aet, "127.0.0.1", node.dicom_port), [(STUDY_ROOT, peers.PLAIN[:1])]
    with LocalNode(node.folder) as local, associate(local, target, proposals) as association:
        wire, written = association.wire, []
        query = association.encoded(1, datasets.build(QueryRetrieveLevel="IMAGE", SOPInstanceUID=""))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(wire, "write", lambda *pieces: written.extend(pieces))
            number = association.request(1, commands.Operation.C_FIND, query)
            wire.send(1, {"CommandField": commands.Operation.C_CANCEL, "MessageIDBeingRespondedTo": number})
        wire.write(b"".join(written))
        assert association.response()["Status"] == 0xFE00
        association.request(1, commands.Operation.C_FIND, query)
        assert [association.response()["Status"] for _ in range(9)] == [0xFF00] * 8 + [0]
