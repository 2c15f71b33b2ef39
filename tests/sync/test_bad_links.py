"""Links that are cut, stall or lie, and nodes that die."""

import http.server
import threading

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.sync import link as links
from edgenode.sync.messages import STALL_SECONDS
from edgenode.sync.trust import lineage, peers
from tests.support import inside, samples, wait

MIB = 1 << 20


@pytest.fixture
def nodes(network):
    hub, clinic = network.node("hub", "regional"), network.node("clinic")
    inside.connect(clinic, hub)
    return hub, clinic


@pytest.fixture
def via(nodes, network):
    """Moves the clinic onto a new link with these options."""
    hub, clinic = nodes

    def via(**options):
        link = network.link(hub, **options)
        move(clinic, link.address)
        wait.until(lambda: link.connections >= 3 and inside.link(clinic, "hub")["up"])
        link.reset_counts()
        return link

    return via


def move(clinic, address):
    with LocalNode(clinic.folder) as local:
        peers.update(local, "hub", address=address)


def noise(mebibytes):
    return samples.instance(rows=512, frames=2 * mebibytes, noise=True)


def test_20_mib_crosses_a_link_cut_every_2_mib_with_little_sent_twice(nodes, via):
    hub, clinic = nodes
    link = via(rate=2 * MIB, cut_every=2 * MIB)
    clinic.store(big := noise(20))
    backlog = wait.until(lambda: (send := inside.link(clinic, "hub")["send"])["seconds_left"] and send)
    assert backlog["studies"] == 1 and backlog["bytes"] >= 20 * MIB and backlog["rate"] > 0
    inside.wait_for(hub, [big], timeout=120)
    assert link.cuts >= 9
    assert link.bytes_total <= 1.10 * 20 * MIB


def test_a_transfer_resumes_after_either_end_is_killed(nodes, via):
    hub, clinic = nodes
    link = via(rate=2 * MIB)
    clinic.store(big := noise(8))
    for number, victim in enumerate((hub, clinic), 1):
        wait.until(lambda number=number: link.bytes_up > 2.5 * number * MIB, interval=0.01)
        victim.kill()
        victim.start()
    inside.wait_for(hub, [big])
    assert link.bytes_total <= 1.25 * 8 * MIB


def test_with_the_hub_down_the_clinic_receives_and_later_catches_up(nodes, via):
    hub, clinic = nodes
    via()
    assert hub.stop() == 0
    clinic.store(studies := samples.study(5) + samples.study(5))
    state = wait.until(lambda: not (state := inside.link(clinic, "hub"))["up"] and state)
    assert state["why"] and state["last_contact"] and state["send"]["studies"] == 2
    hub.start()
    inside.wait_for(hub, studies)


def test_when_the_hubs_last_reply_is_lost_no_pixels_go_again(nodes, via):
    hub, clinic = nodes
    link = via(rate=4 * MIB)
    clinic.store(big := noise(2))
    wait.until(lambda: link.bytes_up > MIB, interval=0.005)
    link.set_rate(4 * MIB, 1)  # from here on, nothing of the hub's gets back
    inside.wait_for(hub, [big])
    assert inside.link(clinic, "hub")["send"]["objects"]
    link.cut()
    link.set_rate(4 * MIB)
    wait.until(lambda: not inside.link(clinic, "hub")["send"]["objects"])
    assert link.bytes_up < 2.2 * MIB


def test_a_long_catalog_gets_through_a_link_that_is_cut_every_few_kilobytes(nodes, via):
    hub, clinic = nodes
    link = via()
    link.down()
    clinic.store(studies := [samples.instance(rows=8) for _ in range(150)])
    via(cut_every=16_000)
    inside.wait_for(hub, studies, timeout=120)


def test_a_captive_portal_is_noticed_and_nothing_counts_as_sent(nodes, via):
    hub, clinic = nodes

    class Portal(http.server.BaseHTTPRequestHandler):
        def handle(self):
            self.request.recv(4096)
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n<html>Sign in</html>")

    via()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Portal) as portal:
        threading.Thread(target=portal.serve_forever, daemon=True).start()
        move(clinic, f"127.0.0.1:{portal.server_port}")
        wait.until(lambda: "login page" in inside.link(clinic, "hub")["why"])
        clinic.store(study := samples.study(2))
        state = inside.link(clinic, "hub")
        assert not state["up"] and state["send"]["studies"] == 1
        portal.shutdown()
    via()
    inside.wait_for(hub, study)


def test_a_silent_stall_is_noticed_at_both_ends_and_outlived(nodes, via):
    hub, clinic = nodes
    link = via()
    link.stall()
    clinic.store(study := samples.study(2))
    wait.until(lambda: "stalled" in inside.link(clinic, "hub")["why"], interval=1, timeout=90)
    wait.until(lambda: not inside.link(hub, "clinic")["up"], interval=1)
    assert inside.link(clinic, "hub")["send"]["studies"] == 1
    link.up()
    inside.wait_for(hub, study, timeout=90)


def test_a_refused_document_is_shown_and_retried_while_the_rest_flows(nodes, via):
    hub, clinic = nodes
    via()
    with LocalNode(clinic.folder) as local:  # a node below the clinic, of which the hub has not been told
        lineage.grant(local, "nobody", "annex")
        peers.publish(local)
        local.archive.write("hologram", "annex:1.2.3", {})
    clinic.store(study := samples.study(2))
    inside.wait_for(hub, study)
    assert wait.until(lambda: inside.link(clinic, "hub")["refused"]) == {
        "The study is outside this link's scope.": 1
    }
    assert "1 refused" in clinic.cli("status").stdout

    hub.cli("peer", "scope", "clinic", "--site", "annex")
    wait.until(lambda: not inside.link(clinic, "hub")["refused"])
    with LocalNode(hub.folder) as local:
        assert local.archive.documents("annex:1.2.3")


def test_back_off_is_jittered_and_never_over_a_minute():
    delays = [links.BACKOFF.delay(failures) for failures in (0, 3, 10, 10, 10_000)]
    assert delays[0] < 1 and max(delays) <= 60 and delays[2] != delays[3]
    assert STALL_SECONDS < 45
