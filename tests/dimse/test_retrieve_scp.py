import contextlib

import pydicom
import pynetdicom.dsutils
import pytest
from pydicom import uid
from pydicom.data import get_testdata_file
from pynetdicom import build_role
from pynetdicom import sop_class as classes

from edgenode.archive.local_node import LocalNode
from edgenode.dicom.part10 import file_meta
from edgenode.runtime import audit
from tests.dimse import peers
from tests.support import harm, needs, samples, wait

MOVE = classes.StudyRootQueryRetrieveInformationModelMove
PATIENT_MOVE = classes.PatientRootQueryRetrieveInformationModelMove
FIND = classes.StudyRootQueryRetrieveInformationModelFind
GET = classes.StudyRootQueryRetrieveInformationModelGet
CT = {uid.CTImageStorage: peers.PLAIN}
STUDY = samples.study(3, series=2, PatientID="MOVED", rows=300)


@pytest.fixture
def port(node):
    node.store(STUDY)
    return peers.register(node, "MOVESCU")


def of(dataset):
    return peers.data_set(QueryRetrieveLevel="STUDY", StudyInstanceUID=dataset.StudyInstanceUID)


def move(node, identifier, model=MOVE, to="MOVESCU"):
    with peers.calling(node, model) as association:
        return list(association.send_c_move(identifier, to, model))


def counts(status):
    return [
        status.get(f"NumberOf{name}Suboperations") for name in ("Remaining", "Completed", "Warning", "Failed")
    ]


def fetch(tool, node, port, folder, *options, **keys):
    keys = [part for key, value in keys.items() for part in ("-k", f"{key}={value}")]
    options = (*options, "+P", port) if tool == "movescu" else options
    with contextlib.chdir(folder):  # With +B, movescu ignores -od.
        needs.run_dcmtk(tool, *options, "+B", *keys, "127.0.0.1", node.dicom_port)
    return list(folder.iterdir())


@pytest.mark.parametrize("tool", ["movescu", "getscu"])
@pytest.mark.parametrize(
    ("model", "level", "count"),
    [("-P", "PATIENT", 6), ("-P", "SERIES", 3), ("-S", "STUDY", 6), ("-S", "SERIES", 3), ("-S", "IMAGE", 2)],
)
def test_dcmtk_retrieves_the_same_bytes_at_every_level(node, port, tmp_path, tool, model, level, count):
    keys = {"PatientID": "MOVED"} if model == "-P" else {}
    keys |= {name: STUDY[0][name].value for name in ("StudyInstanceUID", "SeriesInstanceUID")}
    keys["SOPInstanceUID"] = "\\".join(dataset.SOPInstanceUID for dataset in STUDY[:2])
    files = fetch(tool, node, port, tmp_path, model, QueryRetrieveLevel=level, **keys)
    assert samples.digests(files) == samples.digests(STUDY[:count])


@pytest.mark.parametrize("tool", ["movescu", "getscu"])
def test_jpeg_2000_is_transcoded_only_for_a_peer_that_cannot_take_it(node, port, tmp_path, tool):
    path = get_testdata_file("MR_small_jp2klossless.dcm")
    original = pydicom.dcmread(path)
    node.store([path])
    keys = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": original.StudyInstanceUID}
    (plain,) = map(pydicom.dcmread, fetch(tool, node, port, tmp_path, "-S", **keys))
    assert plain.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    assert (plain.pixel_array == original.pixel_array).all()
    (same,) = fetch(tool, node, port, tmp_path, "-S", "+xv", **keys)
    assert samples.digest(same) == samples.digest(path)


def test_getscu_preferring_jpeg_2000_still_gets_uncompressed_instances(node, port, tmp_path):
    keys = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": STUDY[0].StudyInstanceUID}
    assert samples.digests(fetch("getscu", node, port, tmp_path, "-S", "+xv", **keys)) == samples.digests(
        STUDY
    )


def test_a_data_set_of_odd_length_is_evened_for_dcmtk_only(node, port, tmp_path, tmp_path_factory):
    dataset, path = samples.instance(), tmp_path_factory.mktemp("odd") / "odd.dcm"
    data = samples.dataset_bytes(dataset).replace(b"\x0a\0Synthetic ", b"\x09\0Synthetic")
    path.write_bytes(
        file_meta(dataset.SOPClassUID, dataset.SOPInstanceUID, uid.ExplicitVRLittleEndian) + data
    )
    node.store([path])
    inbox = peers.Inbox()
    with peers.listening(port, CT, inbox.handlers):
        move(node, of(dataset))
    assert inbox.data == [data]
    keys = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": dataset.StudyInstanceUID}
    (evened,) = fetch("movescu", node, port, tmp_path, "-S", **keys)
    assert pydicom.dcmread(evened) == dataset


def test_counts_follow_each_sub_operation_and_failures_are_listed(node, port):
    answers = {STUDY[1].SOPInstanceUID: 0xA700, STUDY[2].SOPInstanceUID: 0xB000}
    inbox = peers.Inbox(lambda event: answers.get(event.request.AffectedSOPInstanceUID, 0))
    with peers.listening(port, CT, inbox.handlers):
        *pending, (final, failed) = move(node, of(STUDY[0]))
    assert [counts(status) for status, _ in pending[:3]] == [[5, 1, 0, 0], [4, 1, 0, 1], [3, 1, 1, 1]]
    assert (final.Status, counts(final)) == (0xB000, [None, 4, 1, 1])
    assert failed.FailedSOPInstanceUIDList == STUDY[1].SOPInstanceUID
    assert inbox.events[0].request.MoveOriginatorApplicationEntityTitle == "VIEWER"


def test_what_can_be_neither_taken_nor_decoded_is_listed_as_failed(node, port, tmp_path):
    good, video = samples.study(2)
    del video.PixelData
    pixels = b"\xe0\x7f\x10\0OB\0\0\xff\xff\xff\xff"
    pixels += b"\xfe\xff\0\xe0\0\0\0\0\xfe\xff\0\xe0\4\0\0\0film\xfe\xff\xdd\xe0\0\0\0\0"
    meta = file_meta(video.SOPClassUID, video.SOPInstanceUID, uid.MPEG2MPML)
    (tmp_path / "video").write_bytes(meta + samples.dataset_bytes(video) + pixels)
    node.store([tmp_path / "video", good])
    inbox = peers.Inbox()
    with peers.listening(port, CT, inbox.handlers):
        final, failed = move(node, of(good))[-1]
    assert (final.Status, failed.FailedSOPInstanceUIDList) == (0xB000, video.SOPInstanceUID)
    assert inbox.uids == [good.SOPInstanceUID]


def test_a_destination_that_aborts_on_one_instance_still_gets_the_rest(node, port):
    def answer(event):
        if event.request.AffectedSOPInstanceUID != STUDY[1].SOPInstanceUID:
            return 0
        event.assoc.abort()
        return 0xC000

    with peers.listening(port, CT, peers.Inbox(answer).handlers):
        assert counts(move(node, of(STUDY[0]))[-1][0]) == [None, 5, 0, 1]


def test_more_than_128_pairs_of_class_and_syntax_are_all_sent(node, port):
    study = samples.uid()
    kinds = [(f"1.2.3.{number}", syntax) for number in range(65) for syntax in peers.PLAIN]
    datasets = [samples.instance(rows=2, SOPClassUID=c, syntax=s, StudyInstanceUID=study) for c, s in kinds]
    node.store(datasets[:70])
    node.store(datasets[70:])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pynetdicom._config.UNRESTRICTED_STORAGE_SERVICE", True)
        inbox = peers.Inbox()
        with peers.listening(port, CT, inbox.handlers):
            assert counts(move(node, of(datasets[0]))[-1][0]) == [None, 130, 0, 0]
    assert inbox.data == sorted(map(samples.dataset_bytes, datasets))


def test_an_unknown_or_unreachable_destination_is_named(node, port):
    ((status, _),) = move(node, of(STUDY[0]), to="NOWHERE")
    assert (status.Status, "NOWHERE" in status.ErrorComment) == (0xA801, True)
    final, failed = move(node, of(STUDY[0]))[-1]
    assert (final.Status, counts(final), len(failed.FailedSOPInstanceUIDList)) == (0xA702, [None, 0, 0, 6], 6)
    assert "Cannot reach MOVESCU" in final.ErrorComment


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("study_uid", ["", "*", "\\", "1.2.*"])
def test_a_missing_unique_key_never_sends_the_whole_archive(node, port, study_uid):
    ((status, _),) = move(node, peers.data_set(QueryRetrieveLevel="STUDY", StudyInstanceUID=study_uid))
    assert status.Status == 0xA900


def test_one_patient_id_of_two_people_is_not_retrieved_as_one(node, port):
    datasets = [
        samples.instance(PatientID="SHARED", IssuerOfPatientID=issuer) for issuer in ("NORTH", "SOUTH")
    ]
    node.store(datasets)
    identifier, inbox = peers.data_set(QueryRetrieveLevel="PATIENT", PatientID="SHARED"), peers.Inbox()
    with peers.listening(port, CT, inbox.handlers):
        assert "Several patients" in move(node, identifier, PATIENT_MOVE)[-1][0].ErrorComment
        identifier.IssuerOfPatientID = "SOUTH"
        move(node, identifier, PATIENT_MOVE)
    assert inbox.uids == [datasets[1].SOPInstanceUID]


def test_cancel_stops_a_get_with_the_right_counts(node, port):
    def answer(event):
        event.assoc.send_c_cancel(9, query_model=GET)
        return 0

    inbox, roles = peers.Inbox(answer), [build_role(uid.CTImageStorage, scp_role=True)]
    with peers.calling(node, GET, uid.CTImageStorage, handlers=inbox.handlers, ext_neg=roles) as association:
        ((final, _),) = association.send_c_get(of(STUDY[0]), GET, msg_id=9)
    assert (final.Status, counts(final), len(inbox.events)) == (0xFE00, [5, 1, 0, 0], 1)


def test_cancel_stops_a_move(node, port):
    with peers.calling(node, MOVE) as association:
        inbox = peers.Inbox(lambda event: association.send_c_cancel(9, query_model=MOVE) or 0)
        with peers.listening(port, CT, inbox.handlers):
            final, _ = list(association.send_c_move(of(STUDY[0]), "MOVESCU", MOVE, msg_id=9))[-1]
    assert (final.Status, counts(final)) == (0xFE00, [6 - len(inbox.events), len(inbox.events), 0, 0])


def test_a_stranger_gets_nothing_and_the_audit_trail_has_both_outcomes(node, port):
    inbox, roles = peers.Inbox(), [build_role(uid.CTImageStorage, scp_role=True)]
    for aet, status, arrived in (("STRANGER", 0x0124, 0), ("VIEWER", 0, 6)):
        with peers.calling(node, GET, *CT, aet=aet, handlers=inbox.handlers, ext_neg=roles) as association:
            assert list(association.send_c_get(of(STUDY[0]), GET))[-1][0].Status == status
        assert len(inbox.events) == arrived
    with LocalNode(node.folder) as local:
        trail = {(e.actor, e.action, e.study) for e in audit.entries(local.private, audit.Filter())}
    key = f"clinic:{STUDY[0].StudyInstanceUID}"
    assert {("device:STRANGER", "denied", ""), ("device:VIEWER", "retrieve", key)} <= trail


def test_an_evicted_study_is_fetched_back_from_the_hub_and_offline_is_listed_as_failed(network):
    hub, node = network.node("hub", "regional"), network.node("clinic")
    node.join(hub)
    port, inbox = peers.register(node, "VIEWER"), peers.Inbox()
    fetched, stranded = samples.study(2, PatientID="1"), samples.study(1, PatientID="2")
    node.store(fetched + stranded)
    with LocalNode(node.folder) as local:
        pairs = [(f"clinic:{d.StudyInstanceUID}", samples.digest(d)) for d in fetched + stranded]
        wait.until(lambda: all(local.archive.holders(*pair) for pair in pairs))
        harm.evict(local.archive, pairs)
    query = of(fetched[0])
    query.InstanceAvailability = ""
    with peers.calling(node, FIND) as association:
        (_, answer), _ = association.send_c_find(query, FIND)
    assert answer.InstanceAvailability in ("NEARLINE", "OFFLINE")
    with peers.listening(port, CT, inbox.handlers):
        assert move(node, of(fetched[0]), to="VIEWER")[-1][0].Status == 0
        hub.stop()
        final, failed = move(node, of(stranded[0]), to="VIEWER")[-1]
    assert inbox.data == sorted(map(samples.dataset_bytes, fetched))
    assert (final.Status, failed.FailedSOPInstanceUIDList) == (0xA702, stranded[0].SOPInstanceUID)
    assert "hub" in final.ErrorComment


@pytest.mark.parametrize("rows", [16, 2100])
def test_a_damaged_copy_is_never_delivered_and_the_rest_is(node, port, rows):
    damaged = samples.instance(rows=rows, InstanceNumber=1)
    sound = samples.instance(StudyInstanceUID=damaged.StudyInstanceUID, SeriesNumber=2)
    node.store([damaged, sound])
    with LocalNode(node.folder) as local, local.archive.scratch() as path:
        path.write_bytes(samples.dataset_bytes(damaged)[:-2] + b"??")
        local.archive.blobs.put({samples.digest(damaged): path})
    inbox = peers.Inbox()
    with peers.listening(port, CT, inbox.handlers):
        final, failed = move(node, of(sound))[-1]
    assert (final.Status, failed.FailedSOPInstanceUIDList) == (0xB000, damaged.SOPInstanceUID)
    assert inbox.uids == [sound.SOPInstanceUID]


def test_a_data_set_with_no_sop_class_is_found_and_sent_under_the_class_it_came_as(node, tmp_path):
    dataset = samples.instance()
    del dataset.SOPClassUID
    meta = file_meta(uid.CTImageStorage, dataset.SOPInstanceUID, uid.ExplicitVRLittleEndian)
    (tmp_path / "in").write_bytes(meta + pynetdicom.dsutils.encode(dataset, False, True))
    node.cli("import", tmp_path / "in")
    (tmp_path / "out").mkdir()
    keys = ("-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={dataset.StudyInstanceUID}")
    needs.run_dcmtk(
        "getscu", "-S", *keys, "-od", tmp_path / "out", "-aec", node.aet, "127.0.0.1", node.dicom_port
    )
    (received,) = map(pydicom.dcmread, (tmp_path / "out").iterdir())
    assert (received.SOPClassUID, received.PixelData) == (uid.CTImageStorage, dataset.PixelData)
    assert (
        dataset.StudyInstanceUID in node.cli("search", "--json", f"SOPClassUID={uid.CTImageStorage}").stdout
    )
