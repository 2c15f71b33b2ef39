import json

import pytest
from pydicom.uid import CTImageStorage

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.dimse import forwarding
from edgenode.model.errors import BadCall, NotFound
from tests.dimse import peers
from tests.support import samples, wait
from tests.support.ports import free_port

CT = {CTImageStorage: peers.PLAIN}


@pytest.fixture
def local(node):
    with LocalNode(node.folder) as local:
        yield local
        for rule in forwarding.rules(local):
            forwarding.remove_rule(local, rule.name)


def uids(datasets):
    return sorted(dataset.SOPInstanceUID for dataset in datasets)


def alarms(local):
    return {alarm.key: str(alarm.message) for alarm in local.alarms.all()}


def test_a_rule_forwards_what_is_new_and_matches_and_never_back_to_its_sender(node, local, tmp_path):
    old, other, echoed, wanted = (
        samples.study(2, Modality=modality) for modality in ("CT", "US", "CT", "CT")
    )
    (tmp_path / "ct.json").write_text(json.dumps({"Modality": "CT"}))
    node.store(old)
    inbox = peers.Inbox()
    with peers.listening(peers.register(node, "PACS"), CT, inbox.handlers):
        node.cli("forward", "add", "ct", "PACS", "--filter", tmp_path / "ct.json")
        node.store(other)
        node.store(echoed, calling="PACS")
        node.store(wanted)
        wait.until(lambda: len(inbox.events) >= 2 and not forwarding.queue(local))
        assert inbox.data == sorted(map(samples.dataset_bytes, wanted))

        local.archive.index.reset()
        last = samples.instance()
        node.store(last)
        wait.until(lambda: last.SOPInstanceUID in inbox.uids)
    assert inbox.uids == uids([*wanted, last])


def test_the_queue_outlives_an_outage_and_a_kill_and_a_refusal_blocks_nothing(node, local):
    port, study, refusing = peers.register(node, "FLAKY"), samples.study(4), True
    forwarding.add_rule(local, "all", "FLAKY", {}, existing=False)
    node.store(study)
    wait.until(lambda: "Cannot reach FLAKY" in alarms(local).get("forward:FLAKY", ""))
    node.kill()
    retraction = {"action": "retract", "digests": [samples.digest(study[3])]}
    local.archive.write("retraction", f"clinic:{study[0].StudyInstanceUID}", retraction)
    inbox = peers.Inbox(lambda e: 0xA700 * (refusing and e.request.AffectedSOPInstanceUID in uids(study[:1])))
    with peers.listening(port, CT, inbox.handlers):
        node.start()
        wait.until(
            lambda: (
                [(a, n, str(why)) for a, n, why in forwarding.queue(local)]
                == [("FLAKY", 1, "The peer answered status A700.")]
            )
        )
        assert inbox.uids == uids(study[1:3])
        refusing = False
        wait.until(lambda: "forward:FLAKY" not in alarms(local) and not forwarding.queue(local))
    assert inbox.uids == uids(study[:3])


def test_send_says_what_stays_queued_and_clear_gives_it_up(node):
    study = samples.study(2)
    node.store(study)
    peers.register(node, "OFF")
    result = node.cli("send", "OFF", "--study", study[0].StudyInstanceUID, check=False)
    assert result.returncode == 1
    assert "2 still queued: Cannot reach OFF" in result.stdout
    assert node.cli("forward", "clear", "OFF").stdout == "2 taken off the queue\n"


def test_instances_that_make_a_device_abort_do_not_keep_the_others_from_it(node, local):
    study = samples.study(5)
    node.store(study)

    def answer(event):
        if event.request.AffectedSOPInstanceUID in uids(study[4:]):
            return 0
        event.assoc.abort()
        return 0xC000

    inbox = peers.Inbox(answer)
    with peers.listening(peers.register(node, "FUSSY"), CT, inbox.handlers):
        forwarding.enqueue(local, "FUSSY", retrieve.by_uid(local.archive, study[0].StudyInstanceUID))
        local.wakeup.notify()
        wait.until(lambda: inbox.events)
        forwarding.clear(local, "FUSSY")
    assert inbox.uids == uids(study[4:])


@pytest.fixture
def stopped(run, tmp_path):
    """A node that is not running, and holds a CT and an ultrasound study. `ct.json` selects the first."""
    folder = tmp_path / "stopped"
    ct, us = samples.study(2, Modality="CT"), samples.study(1, Modality="US")
    samples.write([*ct, *us], tmp_path / "files")
    (tmp_path / "ct.json").write_text(json.dumps({"Modality": "CT"}))
    run(folder, "init", "--name", "stopped", "--role", "clinic")
    run(folder, "import", tmp_path / "files")
    port = free_port()
    run(folder, "device", "add", "PACS", f"127.0.0.1:{port}")
    return folder, port, ct, us


def test_send_takes_the_studies_that_a_filter_matches_or_all(stopped, run, tmp_path):
    folder, port, ct, us = stopped
    first, second = peers.Inbox(), peers.Inbox()
    with peers.listening(port, CT, first.handlers):
        assert run(folder, "send", "PACS", "--filter", tmp_path / "ct.json") == "2 sent to PACS\n"
    with peers.listening(port, CT, second.handlers):
        assert run(folder, "send", "PACS", "--all") == "3 sent to PACS\n"
    assert (first.uids, second.uids) == (uids(ct), uids([*ct, *us]))
    with pytest.raises(BadCall, match="one of"):
        run(folder, "send", "PACS", "--all", "--filter", tmp_path / "ct.json")


def test_send_without_waiting_only_queues(stopped, run):
    folder = stopped[0]
    assert run(folder, "send", "PACS", "--all", "--no-wait") == "3 queued for PACS\n"
    queue = json.loads(run(folder, "forward", "queue", "--json"))
    assert queue == [{"aet": "PACS", "instances": 3, "problem": ""}]


def test_a_running_node_forwards_what_it_held_before_a_rule_that_asks_for_it(node, local, run, tmp_path):
    held = samples.study(2, StationName="OLD-CT")
    node.store(held)
    (tmp_path / "old.json").write_text(json.dumps({"StationName": "OLD-CT"}))
    inbox = peers.Inbox()
    with peers.listening(peers.register(node, "LATE"), CT, inbox.handlers):
        run(node.folder, "forward", "add", "old", "LATE", "--existing", "--filter", tmp_path / "old.json")
        wait.until(lambda: len(inbox.events) >= 2 and "LATE" not in forwarding.waiting_devices(local))
    assert inbox.uids == uids(held)


def test_a_rule_is_listed_until_it_is_removed(stopped, run, tmp_path):
    folder = stopped[0]
    run(folder, "forward", "add", "ct", "PACS", "--filter", tmp_path / "ct.json")
    listed = json.loads(run(folder, "forward", "list", "--format", "json"))
    assert listed == [{"name": "ct", "aet": "PACS", "filter": '{"Modality": "CT"}'}]
    run(folder, "forward", "remove", "ct")
    assert run(folder, "forward", "list").split() == ["name", "aet", "filter"]
    with pytest.raises(NotFound, match="no rule"):
        run(folder, "forward", "remove", "ct")
