import io
import socket

from edgenode.archive.local_node import Site
from edgenode.clinical import common, retractions
from edgenode.dimse import forwarding
from edgenode.files import importer
from edgenode.runtime import devices
from tests.support import samples

BY = common.Actor("tester", "cli")


def test_a_study_that_was_retracted_while_queued_is_forwarded_once_restored(tmp_path):
    settings = {"node": {"name": "clinic", "role": "clinic"}}
    with Site.create(tmp_path / "node", settings) as site, socket.socket() as switched_off:
        switched_off.bind(("127.0.0.1", 0))
        devices.add(site.private, devices.Device("PACS", *switched_off.getsockname()))
        forwarding.add_rule(site, "all", "PACS", {}, existing=False)
        key = importer.store_file(site.archive, io.BytesIO(samples.part10(samples.instance())), "test").study
        site.archive.settle()
        forwarding.apply_rules(site)
        assert forwarding.queue(site) == [("PACS", 1, "")]

        retractions.retract(site, key, BY, "A mistake")
        assert not list(forwarding.deliver(site, "PACS", again=True))
        assert not forwarding.queue(site)

        retractions.restore(site, key, BY)
        forwarding.apply_rules(site)
        assert forwarding.queue(site) == [("PACS", 1, "")]
