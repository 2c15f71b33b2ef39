"""Changes to the network, made in the console."""

import html
import re

from edgenode.archive.local_node import LocalNode
from edgenode.runtime import retirement
from edgenode.sync.trust import peers
from tests.support import inside, samples, wait
from tests.web.console.harness import PASSWORD, Client, words


def admin_of(node):
    node.cli("user", "add", "ana", "--role", "admin", "--password-stdin", input=PASSWORD)
    client = Client(node.url)
    client.sign_in("ana", PASSWORD)
    return client


def test_a_clinic_moves_and_its_hub_retires_each_after_saying_what_will_happen(network):
    north, south, clinic = (
        network.node(*one) for one in (("north", "regional"), ("south", "regional"), ("clinic",))
    )
    inside.connect(clinic, north)
    north.store(own := samples.instance(PatientName="Only^Here"))
    at_clinic, at_north = admin_of(clinic), admin_of(north)

    assert "north gets no new study" in words(
        at_clinic.get("/changes", params={"change": "move", "link": "north"})
    )
    at_clinic.submit("/changes", change="move", link="north", invitation=south.invite("clinic"))
    wait.until(lambda: inside.link(north, "clinic")["revoked"] and inside.link(clinic, "south")["up"])

    assert "Only" in words(at_north.get("/changes", params={"change": "retire"}))
    assert "Not retired yet" in words(at_north.submit("/changes", 200, change="retire"))
    at_north.submit("/changes", 200, change="stay")
    with LocalNode(north.folder) as local:
        assert not retirement.has_begun(local.private)
    inside.connect(north, south)
    inside.wait_for(south, [own])
    wait.until(lambda: "Retired." in words(at_north.submit("/changes", 200, change="retire")), interval=0.3)


def test_a_reader_is_replaced_or_told_to_erase(network):
    hub, reader = network.node("hub", "regional"), network.node("reader", "reader", start=False)
    inside.connect(reader, hub, physicians=["Lema^Ruth"])
    admin = admin_of(hub)
    page = admin.submit("/changes", 200, change="replace", link="reader")
    assert inside.link(hub, "reader")["revoked"]
    new = network.node("reader", "reader", start=False)
    new.cli("join", html.unescape(re.search(r"edgenode1-[\w-]+", page.text)[0]))
    admin.submit("/changes", change="erase", link="reader")
    with LocalNode(hub.folder) as local:
        peer = peers.named(local, "reader")
    assert (peer.scope.physicians, peer.erase) == (["Lema^Ruth"], "asked")
    assert "no linked node holds: 0" in words(admin.get("/lost"))
