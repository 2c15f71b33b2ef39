import io
import socket

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import common, retractions
from edgenode.dimse import forwarding
from edgenode.files import importer
from edgenode.model.message import NO_MESSAGE
from edgenode.runtime import devices
from tests.support import samples

BY = common.Actor("tester", "cli")


def test_a_study_that_was_retracted_while_queued_is_forwarded_once_restored(tmp_path):
    settings = {"node": {"name": "clinic", "role": "clinic"}}
    with LocalNode.create(tmp_path / "node", settings) as local, socket.socket() as switched_off:
        switched_off.bind(("127.0.0.1", 0))
        devices.add(local.private, devices.Device("PACS", *switched_off.getsockname()))
        forwarding.add_rule(local, "all", "PACS", {}, existing=False)
        key = importer.store_file(local.archive, io.BytesIO(samples.part10(samples.instance())), "test").study
        local.archive.try_catch_up_index()
        forwarding.apply_rules(local)
        assert forwarding.queue(local) == [("PACS", 1, NO_MESSAGE)]

        retractions.retract(local, key, BY, "A mistake")
        assert not list(forwarding.deliver(local, "PACS", again=True))
        assert not forwarding.queue(local)

        retractions.restore(local, key, BY)
        forwarding.apply_rules(local)
        assert forwarding.queue(local) == [("PACS", 1, NO_MESSAGE)]
