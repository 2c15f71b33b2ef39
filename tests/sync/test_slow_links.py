"""Packing and order on the wire, between real nodes: clinic, regional hub and national hub."""

import random
from itertools import pairwise

import pytest

from edgenode.archive import packing, previews
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.sync.trust import peers
from tests.support import inside, samples, scans, wait

RTT = 0.02
# A link with a budget always waits for packing, however busy the machine that runs the tests.
SETTINGS = {
    "packing": {"keep_raw_seconds": 3600, "raw_cache_percent": 10},
    "link": {"monthly_budget_mb": 10**6},
}


class Tier:
    def __init__(self, network, name, role):
        self.node = network.node(name, role, settings=SETTINGS)
        self.local = LocalNode(self.node.folder)
        self.archive = self.local.archive

    def held(self, datasets):
        key = inside.key("clinic", datasets)
        return sum(self.archive.is_held(key, digest) for digest in samples.digests(datasets))

    def wait_for(self, datasets):
        wait.until(lambda: self.held(datasets) == len(datasets), "all instances", interval=0.05, timeout=120)
        assert all(map(self.archive.blobs.is_intact, samples.digests(datasets)))

    def forms(self, datasets):
        return {
            f for found in self.archive.blobs.forms(list(samples.digests(datasets))).values() for f in found
        }


@pytest.fixture
def tiers(network):
    made = [Tier(network, name, name) for name in ("clinic", "regional", "national")]
    for child, parent in pairwise(made):
        inside.connect(child.node, parent.node)
    yield made
    for tier in made:
        tier.local.close()


@pytest.fixture
def via(network):
    """Moves a child onto a new link to its parent."""

    def via(child, parent, **options):
        link = network.link(parent.node, **options)
        peers.update(child.local, parent.node.name, address=link.address)
        wait.until(lambda: link.connections >= 2 and inside.link(child.node, parent.node.name)["up"])
        link.reset_counts()
        return link

    return via


def noise(count, rows, **attributes):
    return samples.study(count, rows=rows, noise=True, **attributes)


def test_a_slow_link_carries_packed_objects_and_one_header_for_the_series(tiers, via):
    clinic, regional, national = tiers
    link = via(clinic, regional, rate=500_000, rtt=RTT)
    # Every header has the same profile, which no compression can shrink when it stands alone.
    profile = random.Random(0).randbytes(40_000)
    series = scans.ct_series(10, side=256, ICCProfile=profile)
    link.stall()  # instances that trickle in would each start a stream of their own
    clinic.node.store(series)
    clinic.wait_for(series)
    link.up()
    regional.wait_for(series)
    assert regional.forms(series) == {Form.PACKED}
    wait.until(
        lambda: set(regional.archive.blobs.raw_cache.digests()) == samples.digests(series), "raw copies"
    )
    at_rest = sum(regional.archive.blobs.stored_bytes(list(samples.digests(series))).values())
    assert at_rest - 10 * len(profile) < sum(len(each.PixelData) for each in series) / 2
    assert link.bytes_up < at_rest - 4 * len(profile)
    national.wait_for(series)


def test_packed_objects_resume_inside_a_frame_across_cuts_and_restarts(tiers, via):
    clinic, regional, _ = tiers
    link = via(clinic, regional, rate=150_000, rtt=RTT, cut_every=60_000)  # less than one packed slice
    series = scans.ct_series(5)
    clinic.node.store(series)
    for cuts, victim in ((2, regional), (4, clinic)):
        wait.until(lambda cuts=cuts: link.cuts >= cuts, interval=0.01)
        victim.node.kill()
        victim.node.start()
    regional.wait_for(series)
    assert regional.forms(series) == {Form.PACKED}


def test_the_study_is_listed_then_previewed_then_forwarded_image_by_image(tiers, via):
    clinic, regional, national = tiers
    link = via(clinic, regional, rate=200_000, rtt=RTT)
    link.stall()
    series = scans.ct_series(8)
    key, digests = inside.key("clinic", series), samples.digests(series)
    clinic.node.store(series)
    wait.until(lambda: previews.previewed(clinic.archive, key, digests) == digests, "previews", timeout=120)
    link.up()
    wait.until(lambda: previews.previewed(regional.archive, key, digests) == digests, interval=0.01)
    link.stall()
    assert regional.archive.study(key).known == len(series) > regional.held(series) + 4
    assert all(previews.preview_of(regional.archive, key, digest) for digest in digests)
    link.up()
    wait.until(lambda: regional.held(series), interval=0.01)
    link.stall()
    wait.until(lambda: national.held(series), "an image at the next hop")
    assert regional.held(series) < len(series)
    link.up()
    national.wait_for(series)


def test_an_urgent_study_overtakes_inside_an_object_at_every_hop(tiers, via):
    clinic, regional, national = tiers
    upper = via(regional, national, rate=100_000, rtt=RTT)
    lower = via(clinic, regional, rtt=RTT)
    first, second, urgent = noise(1, 2000), noise(1, 2000), noise(1, 128)
    clinic.node.store(first)
    wait.until(lambda: upper.bytes_up > 150_000, "the first study is on the upper link", timeout=120)
    lower.set_rate(100_000)
    lower.reset_counts()
    clinic.node.store(second)
    wait.until(lambda: lower.bytes_up > 150_000, "the second study is on the lower link")
    clinic.node.store(urgent)
    clinic.node.cli("study", "urgent", urgent[0].StudyInstanceUID)
    national.wait_for(urgent)
    assert (regional.held(second), national.held(first)) == (0, 0)
    for link in (lower, upper):
        link.set_rate(None)
    national.wait_for(first)
    national.wait_for(second)
    assert lower.bytes_up < 1.05 * len(second[0].PixelData)  # overtaking made nothing go twice


def test_an_urgent_study_overtakes_on_the_way_down_too(tiers, via):
    clinic, regional, _ = tiers
    link = via(clinic, regional, rate=100_000, rtt=RTT)
    routine, urgent = noise(1, 16), noise(1, 16, RequestedProcedurePriority="STAT")
    clinic.node.store(routine + urgent)
    regional.wait_for(routine)
    regional.wait_for(urgent)
    large = noise(1, 2000, StudyInstanceUID=routine[0].StudyInstanceUID)
    small = scans.ct_series(1, side=256, StudyInstanceUID=urgent[0].StudyInstanceUID)
    regional.node.store(large)
    wait.until(lambda: link.bytes_down > 150_000, "the large object is on its way")
    regional.node.store(small)
    clinic.wait_for(small)
    assert (clinic.held(large), clinic.forms(small)) == (0, {Form.PACKED})
    link.set_rate(None)
    clinic.wait_for(large)


def test_a_damaged_packed_copy_at_the_sender_is_passed_over(tiers, via):
    clinic, regional, _ = tiers
    link = via(clinic, regional, rate=500_000, rtt=RTT)
    link.stall()
    series = scans.ct_series(1, side=256)
    (stored,) = scans.ingested(clinic.archive, series)
    packing.add_packed(clinic.archive, stored.digest)
    with clinic.archive.blobs.open_form(stored.digest, Form.PACKED) as good, clinic.archive.scratch() as path:
        path.write_bytes(good.read()[:-500] + bytes(500))
        clinic.archive.blobs.put({stored.digest: path}, Form.PACKED)
    link.up()
    regional.wait_for(series)
    assert Form.RAW in regional.forms(series)


def test_a_full_hub_asks_for_no_images_until_it_has_room_and_may_keep_them_raw(tiers, via):
    clinic, regional, _ = tiers
    regional.node.configure("cache", min_free_gb=1e6)
    regional.node.configure("packing", at_rest=False)
    wait.until(lambda: regional.node.store(samples.instance(), check=False) != [0], "the hub is full")
    link = via(clinic, regional, rate=500_000, rtt=RTT)
    series = scans.ct_series(3, side=256, PatientID="has no priors")
    clinic.node.store(series)
    wait.until(lambda: "is full" in str(inside.link(clinic.node, "regional")), "the reason at the clinic")
    assert not regional.held(series)
    regional.node.configure("cache", min_free_gb=0)
    regional.wait_for(series)
    assert Form.RAW in regional.forms(series)
    assert link.bytes_up < 2 * len(series[0].PixelData)
