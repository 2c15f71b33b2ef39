"""A clinic's cache looks after itself, and never lets go of a last copy."""

from types import SimpleNamespace

import pytest

from edgenode.archive.cache import eviction, recall
from edgenode.archive.local_node import LocalNode
from tests.support import inside, samples, wait

OUT_OF_RESOURCES = 0xA700
STUDY_BYTES = 2 * 256 * 256 * 2
ROOM_FOR_THREE = {"max_gb": 3.5 * STUDY_BYTES / 1e9, "priors": 0}


def study(**attributes):
    """Incompressible, so that its size does not depend on whether it has been packed yet."""
    own = {"PatientID": samples.uid()[-12:], "ReferringPhysicianName": "Other^Doctor"}
    return samples.study(2, rows=256, noise=True, **own | attributes)


def is_here(node, datasets):
    return samples.digests(datasets) <= inside.held(node)


def is_gone(node, datasets):
    return not samples.digests(datasets) & inside.held(node)


def deliver(node, datasets):
    node.store(datasets)
    wait.until(lambda: not any(link["send"]["objects"] for link in inside.report(node)["links"]))


@pytest.fixture
def net(network):
    hub = network.node("hub", "regional")
    clinic = network.node("clinic", settings={"cache": ROOM_FOR_THREE})
    link = network.link(hub)
    inside.connect(clinic, hub, via=link)
    return SimpleNamespace(hub=hub, clinic=clinic, link=link)


def test_the_least_recently_used_study_goes_and_comes_back_on_demand(net, tmp_path):
    pinned, used, idle, newest = (study() for _ in range(4))
    for one in (pinned, used, idle):
        deliver(net.clinic, one)
    net.clinic.cli("study", "pin", pinned[0].StudyInstanceUID)
    with LocalNode(net.clinic.folder) as local:
        eviction.stored_bytes(local.archive)
        for one in (pinned, idle, used):
            eviction.touch(local.archive, inside.key("clinic", one))
    deliver(net.clinic, newest)

    wait.until(lambda: is_gone(net.clinic, idle))
    assert all(is_here(net.clinic, one) for one in (pinned, used, newest))
    assert (
        idle[0].StudyInstanceUID
        in net.clinic.cli("search", f"PatientID={idle[0].PatientID}", "--format", "json").stdout
    )
    with LocalNode(net.clinic.folder) as local:
        wait.until(lambda: not local.archive.blobs.present(list(samples.digests(idle))))

    net.link.down()
    wait.until(lambda: not inside.link(net.clinic, "hub")["up"])
    offline = net.clinic.cli("study", "fetch", idle[0].StudyInstanceUID, check=False)
    assert offline.returncode == 1 and "at hub" in offline.stderr
    net.link.up()
    inside.wait_for(net.clinic, idle)
    assert net.clinic.digests("--study", idle[0].StudyInstanceUID) == samples.digests(idle)
    assert is_here(net.clinic, pinned)


def test_with_nothing_safe_to_evict_stores_are_refused_until_the_link_returns(net):
    net.link.down()
    accepted = []
    for one in [image for _ in range(6) for image in study()]:
        (status,) = net.clinic.store(one, check=False)
        accepted += [one] * (status == 0)
    assert status == OUT_OF_RESOURCES and 4 <= len(accepted) <= 8
    assert is_here(net.clinic, accepted)
    assert [alarm["key"] for alarm in inside.report(net.clinic)["alarms"]] == ["disk"]

    net.link.up()
    inside.wait_for(net.hub, accepted)
    wait.until(lambda: not inside.report(net.clinic)["alarms"])
    assert net.clinic.store(one) == [0]


def test_a_second_receipt_can_be_required(net):
    net.clinic.configure("cache", receipts=2, max_gb=100)
    deliver(net.clinic, one := study())
    with LocalNode(net.clinic.folder) as local:
        eviction.stored_bytes(local.archive)
        assert (
            eviction.evict(
                local.archive, local.private, receipts=2, needed=10**12, ask=local.ask_parents
            ).bytes
            == 0
        )
        assert is_here(net.clinic, one)
        assert (
            eviction.evict(
                local.archive, local.private, receipts=1, needed=10**12, ask=local.ask_parents
            ).bytes
            >= STUDY_BYTES
        )
    assert is_gone(net.clinic, one)


def test_a_hub_never_evicts_on_the_word_of_a_node_below_it(net):
    deliver(net.clinic, one := study())
    with LocalNode(net.hub.folder) as local:
        assert eviction.stored_bytes(local.archive) > 0
        assert (
            eviction.evict(
                local.archive, local.private, receipts=1, needed=10**12, ask=local.ask_parents
            ).bytes
            == 0
        )
    assert is_here(net.hub, one)
    cycle = net.hub.cli("join", net.clinic.invite("top"), check=False)
    assert cycle.returncode == 2 and "below it" in cycle.stderr


def test_the_free_space_floor_refuses_stores_too(net):
    net.hub.configure("cache", min_free_gb=10**6)
    wait.until(lambda: net.hub.store(study()[0], check=False) == [OUT_OF_RESOURCES])
    net.clinic.store(one := study())
    assert "full" in next(iter(wait.until(lambda: inside.link(net.clinic, "hub")["refused"])))
    net.hub.configure("cache", min_free_gb=0)
    inside.wait_for(net.hub, one)


def test_a_catalog_only_reader_fetches_on_demand_and_prefetches_priors_in_its_scope(net, network):
    reader = network.node("reader", "reader", settings={"cache": {"fetch": "on-demand", "priors": 0}})
    inside.connect(reader, net.hub, physicians=["Nunez^Ana"])
    same = {"PatientID": "P-1", "ReferringPhysicianName": "Nunez^Ana"}
    oldest, prior = study(StudyDate="20190101", **same), study(StudyDate="20200101", **same)
    foreign = study(StudyDate="20210101", PatientID="P-1", ReferringPhysicianName="Other^Doctor")
    asked = study(ReferringPhysicianName="Nunez^Ana")
    net.clinic.configure("cache", max_gb=100)
    for one in (oldest, prior, foreign, asked):
        deliver(net.clinic, one)
    wait.until(lambda: inside.instances(reader) == samples.digests(oldest + prior + asked))
    wait.until(lambda: not inside.link(net.hub, "reader")["send"]["objects"])
    assert not inside.held(reader)

    reader.cli("study", "fetch", asked[0].StudyInstanceUID)
    assert inside.held(reader) == samples.digests(asked)

    reader.configure("cache", priors=1)
    reader.stop()
    deliver(net.clinic, study(StudyDate="20250101", **same))
    reader.start()
    inside.wait_for(reader, prior)
    assert not inside.instances(reader) & samples.digests(foreign)
    reader.kill()


def test_a_hub_fetches_what_it_evicted_on_behalf_of_a_child(net, network):
    national = network.node("national", "national")
    inside.connect(net.hub, national)
    net.clinic.store(one := study())
    inside.wait_for(national, one)
    for node in (net.clinic, net.hub):
        with LocalNode(node.folder) as local:

            def evicted(local=local, node=node):
                eviction.stored_bytes(local.archive)
                eviction.evict(local.archive, local.private, receipts=1, needed=10**12, ask=local.ask_parents)
                return is_gone(node, one)

            wait.until(evicted, interval=0.3)
    with LocalNode(net.clinic.folder) as local:
        assert recall.request_and_wait(
            local.archive, inside.key("clinic", one), samples.digests(one), timeout=60
        )
