"""What real devices ask for, and what the log of devices says when the answer is empty."""

import io
import json

import pydicom
import pytest
from pydicom.uid import CTImageStorage, JPEGBaseline8Bit, RLELossless
from pynetdicom import ALL_TRANSFER_SYNTAXES, build_role, evt

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import orders
from edgenode.dicom import syntaxes
from edgenode.dimse import classes, datasets, negotiation
from edgenode.dimse.commands import Operation
from edgenode.runtime.devices import Device
from edgenode.settings.dicom import DicomSettings
from tests.dimse import peers
from tests.dimse.peers import data_set
from tests.dimse.test_commitment import WELL_KNOWN, ask
from tests.support import samples, wait

DATE, TIME = orders.DATE, orders.TIME


def order(node, **values):
    usual = {"PatientName": "Paz^Luz", "PatientID": "W1", "Modality": "US", orders.DESCRIPTION: "Abdomen"}
    with LocalNode(node.folder) as local:
        orders.create(local.archive, usual | values, author="test")


def find(node, query, model=classes.WORKLIST, aet="VIEWER"):
    """The status of each answer."""
    with peers.calling(node, model, aet=aet) as association:
        *pending, final = (status.Status for status, _ in association.send_c_find(query, model))
    assert final == 0
    return pending


def in_step(top=(), **step):
    return data_set(PatientName="", ScheduledProcedureStepSequence=[data_set(**step)], **dict(top))


def with_private(query, value="", creator="ACME", block=0x10):
    query.add_new(0x00090000 + block, "LO", creator)
    query.add_new(0x00090001 + (block << 8), "LO", value)
    return query


def problems(node, aet="VIEWER"):
    calls = json.loads(node.cli("device", "calls", aet, "--json").stdout)
    return calls[0]["problems"] if calls else []


def test_a_key_that_the_worklist_cannot_match_on_does_not_empty_it(node):
    order(node)
    assert find(node, with_private(in_step(Modality="US"))) == [0xFF00]
    assert find(node, in_step({"PatientWeight": "0", "PatientSex": "F", "IssuerOfPatientID": "X"})) == [
        0xFF00
    ]
    for query in (
        in_step(ScheduledStationName="US1", ScheduledProcedureStepLocation="Room 2"),
        in_step({"InstitutionName": "Posta", "PregnancyStatus": 4}),
        with_private(in_step(), "FAST"),
    ):
        assert find(node, query) == [0xFF01]
    assert find(node, in_step(Modality="CT", ScheduledStationName="US1")) == []
    assert wait.until(lambda: problems(node)) == ["Nothing matched Modality=CT."]


def test_a_private_key_of_a_study_query_follows_its_creator_and_an_unknown_one_does_not_filter(node):
    node.store([with_private(samples.instance(), "A", block=0x12), samples.instance()])

    def studies(*private):
        query = data_set(QueryRetrieveLevel="STUDY", NumberOfStudyRelatedInstances=0)
        return find(node, with_private(query, *private), classes.STUDY_FIND)

    assert studies() == studies("", "OTHER") == [0xFF00] * 2
    assert (studies("A"), studies("B")) == ([0xFF00], [])
    assert studies("B", "OTHER") == [0xFF01] * 2


def test_a_range_of_dates_and_a_range_of_times_are_one_period(node):
    order(node, **{DATE: "20261220", TIME: "22:00"})
    expected = {
        ("20261220-20261221", "2000-0800"): 1,
        ("20261219-20261221", "1000-1800"): 1,
        ("20261220-", "2100-"): 1,
        ("-20261220", "-2159"): 0,
        ("20261220-20261221", "2300-2330"): 0,
        ("20261220", "1000-1800"): 0,
        ("20261219-20261221", "2200"): 1,
    }
    assert {
        keys: len(find(node, in_step(**dict(zip((DATE, TIME), keys, strict=True))))) for keys in expected
    } == expected


def test_an_order_for_a_day_is_listed_at_any_hour(node):
    order(node, **{DATE: "20261220"})
    assert find(node, in_step(**{DATE: "20261220", TIME: "0800-1800"})) == [0xFF00]


@pytest.mark.parametrize(
    ("spelling", "name", "declared", "encoded"),
    [
        *(
            (one, "Muñoz^José", "ISO_IR 100", "Muñoz^José".encode("latin-1"))
            for one in ("ISO-8859-1", "latin1", "iso ir 100", "ISO 2022 IR 100", "windows-1252")
        ),
        ("ISO-8859-5", "Иванов", "ISO_IR 144", "Иванов".encode("iso8859-5")),
        ("windows-1251", "Иванов", "WINDOWS_1251", "Иванов".encode("cp1251")),
        ("tis-620", "สมชาย", "ISO_IR 166", "สมชาย".encode("tis-620")),
        ("gbk", "王^伟", "GBK", "王^伟".encode("gbk")),
        ("ISO_IR 13", "ﾔﾏﾀﾞ^ﾀﾛｳ", "ISO_IR 13", "ﾔﾏﾀﾞ^ﾀﾛｳ".encode("shift_jis")),
        ("\\ISO 2022 IR 87", "山田^太郎", ["", "ISO 2022 IR 87"], b"\x1b$B;3ED\x1b(B^\x1b$BB@O:\x1b(B"),
        ("ISO 2022 IR 149", "홍^길동", ["", "ISO 2022 IR 149"], b"\x1b$)C\xc8\xab^\x1b$)C\xb1\xe6\xb5\xbf"),
        ("ISO_IR 100", "Иванов", "ISO_IR 192", "Иванов".encode()),
        ("\\ISO 2022 IR 87", "홍", "ISO_IR 192", "홍".encode()),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_answers_are_in_the_devices_character_set_however_it_is_spelt(spelling, name, declared, encoded):
    data = datasets.encoder(syntaxes.EXPLICIT, ["", spelling], {})(datasets.build(PatientName=name))
    assert encoded in data
    assert pydicom.filereader.read_dataset(io.BytesIO(data), False, True).SpecificCharacterSet == declared
    assert datasets.text(datasets.decode(data, syntaxes.EXPLICIT), "PatientName") == name


def test_a_cancel_that_comes_too_late_does_not_cancel_the_next_request(node):
    def take(event):
        event.assoc.send_c_cancel(1, query_model=classes.STUDY_GET)
        return 0

    node.store(image := samples.instance())
    query = data_set(QueryRetrieveLevel="STUDY", StudyInstanceUID=image.StudyInstanceUID)
    options = {"handlers": [(evt.EVT_C_STORE, take)], "ext_neg": [build_role(CTImageStorage, scp_role=True)]}
    with peers.calling(node, classes.STUDY_FIND, classes.STUDY_GET, CTImageStorage, **options) as association:
        assert [status.Status for status, _ in association.send_c_get(query, classes.STUDY_GET)] == [0]
        assert [status.Status for status, _ in association.send_c_find(query, classes.STUDY_FIND)] == [
            0xFF00,
            0,
        ]


@pytest.mark.parametrize(("status", "reports"), [(0x0110, 2), (0x0213, 2), (0x0211, 1)])
def test_a_refused_commitment_report_is_sent_again_unless_the_device_has_forgotten_it(node, status, reports):
    port, heard = peers.register(node, "SCANNER"), []

    def take(event):
        heard.append(event.event_type)
        return status if len(heard) == 1 else 0, None

    node.store(image := samples.instance())
    contexts, handlers = {classes.STORAGE_COMMITMENT: peers.PLAIN}, [(evt.EVT_N_EVENT_REPORT, take)]
    with (
        peers.listening(port, contexts, handlers, scu_role=False, scp_role=True),
        LocalNode(node.folder) as local,
    ):
        with peers.calling(node, classes.STORAGE_COMMITMENT, aet="SCANNER") as association:
            ask(association, [image])
        wait.until(lambda: not local.private.rows("SELECT 1 FROM commitments"))
        wait.until(lambda: not local.alarms.all() and f"{status:04X}" in node.cli("device", "calls").stdout)
    assert heard == [1] * reports


def test_a_commitment_request_for_30_000_instances_is_answered(node):
    node.store(image := samples.instance())
    uids = [image.SOPInstanceUID, *(f"2.25.{10**58 + number}" for number in range(29_999))]
    items = [
        datasets.build(ReferencedSOPClassUID=str(CTImageStorage), ReferencedSOPInstanceUID=uid)
        for uid in uids
    ]
    service, device = classes.STORAGE_COMMITMENT, Device(node.aet, "127.0.0.1", node.dicom_port)
    with negotiation.call(
        DicomSettings(aet="VIEWER"), device, [(service, (syntaxes.EXPLICIT,))]
    ) as association:
        data = association.encoded(1, datasets.build(TransactionUID="2.25.1", ReferencedSOPSequence=items))
        fields = {"RequestedSOPClassUID": service, "RequestedSOPInstanceUID": WELL_KNOWN, "ActionTypeID": 1}
        association.request(1, Operation.N_ACTION, data, **fields)
        assert association.response()["Status"] == 0
        report = association.read_data_set(message := association.receive(), whole=True)
        association.respond(message, 0)
    lists = (datasets.items(report, name) for name in ("ReferencedSOPSequence", "FailedSOPSequence"))
    assert list(map(len, lists)) == [1, 29_999]


def test_pull_and_verify_get_mixed_syntaxes_from_an_archive_that_names_no_class_and_cannot_transcode(node):
    images = samples.study(2)
    images[1].compress(RLELossless, generate_instance_uid=False)

    def asked_for(keys):
        uids = keys.get("SOPInstanceUID") or [image.SOPInstanceUID for image in images]
        return [
            image for image in images if image.SOPInstanceUID in ([uids] if isinstance(uids, str) else uids)
        ]

    def on_find(event):
        level, names = (
            event.identifier.QueryRetrieveLevel,
            ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"),
        )
        for image in images if level == "IMAGE" else images[:1]:
            yield 0xFF00, data_set(**{name: image[name].value for name in names if name in event.identifier})

    def on_get(event):
        yield len(wanted := asked_for(event.identifier))
        yield from ((0xFF00, image) for image in wanted)

    contexts = {
        classes.STUDY_FIND: peers.PLAIN,
        classes.STUDY_GET: peers.PLAIN,
        CTImageStorage: ALL_TRANSFER_SYNTAXES,
    }
    handlers = [(evt.EVT_C_FIND, on_find), (evt.EVT_C_GET, on_get)]
    with peers.listening(peers.register(node, "PACS"), contexts, handlers, scu_role=True, scp_role=True):
        assert "2 instances fetched" in node.cli("pull", "PACS", "--get").stdout
        assert "2 compared in full" in node.cli("verify", "PACS", "--method", "get").stdout


def test_the_log_of_devices_keeps_a_failure_among_many_successes_and_no_patients_name(node):
    order(node)
    with peers.calling(node, classes.WORKLIST, syntaxes=[JPEGBaseline8Bit]) as association:
        assert not association.is_established
    assert find(node, in_step({"PatientID": "Unloggable"}, Modality="US")) == []
    assert wait.until(lambda: problems(node)) == ["Nothing matched PatientID."]
    for _ in range(15):
        with peers.calling(node, classes.VERIFICATION) as association:
            association.send_c_echo()

    def kept():
        calls = json.loads(node.cli("device", "calls", "--json").stdout)
        assert [call["requests"] for call in calls] == [["1 C-ECHO"]] * 10 + [["1 C-FIND"], []]
        return calls

    assert wait.until(kept)[-1]["refused"] == [classes.WORKLIST]
    assert not any(b"Unloggable" in path.read_bytes() for path in node.folder.glob("*.sqlite*"))


def test_a_retrieval_that_matches_nothing_succeeds_and_is_explained(node):
    node.store(image := samples.instance())
    model = "1.2.840.10008.5.1.4.1.2.2.2"
    wrong = data_set(QueryRetrieveLevel="STUDY", StudyInstanceUID=image.StudyInstanceUID, PatientID="OTHER")
    with peers.calling(node, model) as association:
        ((status, _),) = association.send_c_move(wrong, "VIEWER", model)
    assert (status.Status, status.NumberOfCompletedSuboperations) == (0, 0)
    assert "not here" in wait.until(lambda: problems(node))[0]
