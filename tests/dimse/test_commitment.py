import pytest
from pydicom.uid import MRImageStorage
from pynetdicom import evt
from pynetdicom.sop_class import StorageCommitmentPushModel as COMMITMENT
from pynetdicom.sop_class import StorageCommitmentPushModelInstance as WELL_KNOWN

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import commitment
from edgenode.model.documents import new_document
from tests.dimse import peers
from tests.support import harm, samples, wait


class Reports(list):
    @property
    def handlers(self):
        def take(event):
            self.append((event.event_type, event.event_information))
            return 0, None

        return [(evt.EVT_N_EVENT_REPORT, take)]

    def listening(self, port):
        return peers.listening(port, {COMMITMENT: peers.PLAIN}, self.handlers, scu_role=False, scp_role=True)


def ask(association, datasets):
    items = [
        peers.data_set(ReferencedSOPClassUID=d.SOPClassUID, ReferencedSOPInstanceUID=d.SOPInstanceUID)
        for d in datasets
    ]
    request = peers.data_set(TransactionUID=samples.uid(), ReferencedSOPSequence=items)
    return association.send_n_action(request, 1, COMMITMENT, WELL_KNOWN)[0].Status, request.TransactionUID


def test_the_report_comes_on_the_same_association_and_names_each_failure(node):
    good, other_class, damaged, absent = samples.study(4, noise=True)
    node.store([good, other_class, damaged])
    other_class.SOPClassUID = MRImageStorage
    with LocalNode(node.folder) as local, local.archive.scratch() as path:
        path.write_bytes(samples.dataset_bytes(damaged)[:-2] + b"??")
        local.archive.blobs.put({samples.digest(damaged): path})
    reports = Reports()
    with peers.calling(node, COMMITMENT, handlers=reports.handlers) as association:
        status, transaction = ask(association, [good, other_class, damaged, absent])
        wait.until(lambda: reports)
        with LocalNode(node.folder) as local:
            wait.until(lambda: not local.private.rows("SELECT 1 FROM commitments"))
    ((event, report),) = reports
    assert (status, event, report.TransactionUID) == (0, 2, transaction)
    assert [item.ReferencedSOPInstanceUID for item in report.ReferencedSOPSequence] == [good.SOPInstanceUID]
    assert [item.FailureReason for item in report.FailedSOPSequence] == [0x0119, 0x0110, 0x0112]


def test_an_evicted_instance_is_not_committed_on_the_word_of_a_node_that_is_not_above(node):
    evicted, reports = samples.instance(), Reports()
    node.store(evicted)
    key, digest = f"{node.name}:{evicted.StudyInstanceUID}", samples.digest(evicted)
    with LocalNode(node.folder) as local:
        local.archive.put([new_document("receipt", "reader", b"secret", key, {"held": [digest], "clock": 1})])
        harm.evict(local.archive, [(key, digest)])
        assert local.archive.holders(key, digest) == ["reader"]
    with peers.calling(node, COMMITMENT, handlers=reports.handlers) as association:
        ask(association, [evicted])
        wait.until(lambda: reports)
        with LocalNode(node.folder) as local:
            wait.until(lambda: not local.private.rows("SELECT 1 FROM commitments"))
    assert [item.FailureReason for item in reports[0][1].FailedSOPSequence] == [0x0110]


def test_a_request_survives_a_kill_and_is_answered_on_a_new_association(node):
    datasets, reports, port = samples.study(2), Reports(), peers.register(node, "SCANNER")
    node.store(datasets)
    with peers.calling(node, COMMITMENT, aet="SCANNER") as association:
        _, transaction = ask(association, datasets)
        node.kill()
    with reports.listening(port):
        node.start()
        wait.until(lambda: reports)
        with LocalNode(node.folder) as local:
            wait.until(lambda: not commitment.waiting_devices(local))
    ((event, report),) = reports
    assert (event, report.TransactionUID, len(report.ReferencedSOPSequence)) == (1, transaction, 2)


@pytest.mark.parametrize(("aet", "count", "expected"), [("STRANGER", 1, 0x0124), ("VIEWER", 0, 0x0115)])
def test_a_stranger_or_an_empty_request_is_refused(node, aet, count, expected):
    with peers.calling(node, COMMITMENT, aet=aet) as association:
        assert ask(association, samples.study(count))[0] == expected


def test_by_option_the_answer_waits_for_a_hubs_copy(node, network):
    node.configure("dicom", commit_after_hub=True)
    hub = network.node("hub", "regional")
    unsafe, absent, reports = (
        samples.instance(SOPClassUID="1.3.12.2.1107.5.9.1"),
        samples.instance(),
        Reports(),
    )
    node.store(unsafe)
    with reports.listening(peers.register(node, "SCANNER")):
        with peers.calling(node, COMMITMENT, aet="SCANNER") as association:
            _, held_back = ask(association, [unsafe])
            _, later = ask(association, [absent])
        wait.until(lambda: reports)
        assert [report.TransactionUID for _, report in reports] == [later]
        node.join(hub)
        wait.until(lambda: len(reports) == 2)
    assert (reports[1][0], reports[1][1].TransactionUID) == (1, held_back)
    assert samples.digest(unsafe) in hub.digests()
