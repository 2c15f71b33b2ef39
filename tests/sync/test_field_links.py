"""Lost packets, deep buffers, connections that die in silence, and backlogs; in both directions."""

import secrets
import subprocess

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.sync.messages import STALL_SECONDS
from tests.support import harm, inside, needs, samples, scans, wait
from tests.support.nodes import Network
from tests.support.packets import PacketLink

MIB = 1 << 20
both_ways = pytest.mark.parametrize("down", [False, True], ids=["up", "down"])


def pair(network, down, *, start=True, settings=None, **options):
    """A hub and a child; then the one that sends and the one that receives."""
    settings = {"packing": {"previews": False}} | (settings or {})
    hub = network.node("hub", "regional", settings=settings, **options)
    options.pop("init", None)
    child = network.node("child", "reader" if down else "clinic", start=start, settings=settings, **options)
    return (hub, child, hub, child) if down else (hub, child, child, hub)


def connect(child, hub, link, down):
    inside.connect(child, hub, link, **({"filter": {}} if down else {}))
    if child.running:
        wait.until(lambda: inside.link(child, "hub")["up"], "the link is up")


@pytest.mark.parametrize(("control", "down"), [("cubic", True), ("lock cubic", False)])
def test_where_packets_are_lost_a_link_uses_bbr_or_else_more_connections(tmp_path, control, down):
    program = needs.program("ss", "iproute2")
    with PacketLink(rate=MIB, rtt=0.06, loss=0.02, control=control) as link, Network(tmp_path) as network:
        # With `env`, a node is not forked from a process outside this network.
        hub, child, sender, receiver = pair(network, down, init=("--listen", "0.0.0.0"), env={"LC_ALL": "C"})
        if down and "BBR is not" in hub.cli("doctor", check=False).stdout:
            needs.missing("this kernel has no BBR: modprobe tcp_bbr")
        connect(child, hub, link.to(hub.sync_port), down)
        sender.store(image := samples.instance(rows=512, frames=4, noise=True))
        inside.wait_for(receiver, [image])
        port = f"{'sport' if down else 'dport'} = :{hub.sync_port}"
        lines = subprocess.check_output([program, "-HOti", port], text=True).splitlines()
        sent = [
            (line, int(line.partition("bytes_sent:")[2].split()[0])) for line in lines if "_sent:" in line
        ]
        carriers = [line for line, size in sent if size > 30_000]
        if control == "cubic":
            assert len(carriers) == 1 and " bbr " in carriers[0]
        else:
            assert len(carriers) > 2
            assert "modprobe tcp_bbr" in child.cli("doctor", check=False).stdout
        assert link.bytes_total < 1.25 * len(image.PixelData)


@both_ways
def test_an_image_resumes_on_several_connections_that_are_cut(network, down):
    hub, child, sender, receiver = pair(network, down, settings={"link": {"connections": 4}})
    link = network.link(hub, rate=2 * MIB, rtt=0.01, cut_every=2 * MIB, queue_bytes=8192)
    connect(child, hub, link, down)
    link.reset_counts()
    sender.store(image := samples.instance(rows=512, frames=12, noise=True))
    inside.wait_for(receiver, [image])
    assert link.cuts >= 2 and link.connections >= 4 * link.cuts
    assert link.bytes_total < 1.3 * len(image.PixelData)


@both_ways
def test_a_slow_tunnel_with_deep_buffers_is_not_taken_for_a_fast_link(network, down):
    settings = {"packing": {"previews": False, "keep_raw_seconds": 3600}}  # so only a link packs
    hub, child, sender, receiver = pair(network, down, settings=settings)
    connect(child, hub, link := network.link(hub, rate=200_000, queue_bytes=8 * MIB), down)
    sender.store(series := scans.ct_series(2))
    inside.wait_for(receiver, series)
    wait.until(lambda: len(list(sender.folder.glob("objects/*/*.pack"))) == 2 or sender.couchdb, "packing")
    assert link.bytes_total < sum(len(each.PixelData) for each in series)


@both_ways
def test_connections_that_all_die_in_silence_are_replaced_long_before_they_time_out(network, down):
    hub, child, sender, receiver = pair(network, down)
    connect(child, hub, link := network.link(hub), down)
    sender.store(first := samples.study(1))
    inside.wait_for(receiver, first)
    link.forget()
    sender.store(second := samples.study(1))
    inside.wait_for(receiver, second)
    silent_seconds = int(child.log().partition("Nothing came from")[2].split()[2])
    assert silent_seconds < STALL_SECONDS
    assert child.log().count("has stalled") == 1  # no dead connection was tried again


@pytest.mark.parametrize(("down", "is_marked_late"), [(False, False), (True, True)], ids=["up", "down, late"])
def test_an_urgent_study_goes_ahead_of_a_backlog(network, down, is_marked_late):
    hub, child, sender, receiver = pair(network, down, start=False)
    connect(child, hub, link := network.link(hub, rate=10_000, queue_bytes=4096), down)
    routine, urgent = samples.study(1, rows=4), samples.study(2, rows=4)
    routine_key, urgent_key = (inside.key(sender.name, each) for each in (routine, urgent))
    with LocalNode(sender.folder) as local:
        archive = local.archive
        harm.fill(archive, routine)
        archive.put(
            [archive.compose("request", routine_key, {"n": secrets.token_hex(60)}) for _ in range(1500)]
        )
        harm.fill(archive, urgent)
        if is_marked_late:
            child.start()
            wait.until(lambda: link.bytes_total > 25_000, "the backlog is on its way", interval=0.01)
            link.stall()
        archive.write("mark", urgent_key, {"urgent": True})
    link.up() if is_marked_late else child.start()
    with LocalNode(receiver.folder) as local:
        archive = local.archive
        wait.until(lambda: (study := archive.study(urgent_key)) and study.held == 2, interval=0.01)
        assert len(archive.index.documents.ids(routine_key, "request")) < 1500
        link.set_rate(None)
        wait.until(lambda: len(archive.index.documents.ids(routine_key, "request")) == 1500, "the backlog")
