"""Bandwidth caps, bulk windows and the monthly budget."""

from datetime import datetime, time, timedelta
from types import SimpleNamespace

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.sync import policy
from tests.support import inside, samples, wait


@pytest.fixture
def nodes(network):
    hub, clinic = network.node("hub", "regional"), network.node("clinic")
    inside.connect(clinic, hub)
    return hub, clinic


def says(clinic, words):
    return any(words in problem for problem in inside.link(clinic, "hub")["problems"])


def only_the_urgent_one_travels(hub, clinic):
    routine, urgent = samples.study(2), samples.study(2)
    clinic.store(routine + urgent)
    wait.until(lambda: samples.digests(routine + urgent) <= inside.instances(hub))
    clinic.cli("study", "urgent", urgent[0].StudyInstanceUID)
    inside.wait_for(hub, urgent)
    assert not inside.held(hub) & samples.digests(routine)
    return routine


def test_outside_the_window_full_images_wait_unless_urgent(nodes):
    hub, clinic = nodes
    start = datetime.now() + timedelta(hours=2)
    clinic.configure("link", bulk_windows=[f"{start:%H:%M}-{start + timedelta(hours=1):%H:%M}"])
    wait.until(lambda: says(clinic, "bulk window"))
    routine = only_the_urgent_one_travels(hub, clinic)
    clinic.configure("link", bulk_windows=[])
    inside.wait_for(hub, routine)


def test_past_the_budget_only_urgent_studies_travel(nodes):
    hub, clinic = nodes
    clinic.configure("link", monthly_budget_mb=1)
    clinic.store(samples.instance(rows=1024, noise=True))
    wait.until(lambda: says(clinic, "budget"))
    assert [alarm["key"] for alarm in inside.report(clinic)["alarms"]] == ["budget"]
    routine = only_the_urgent_one_travels(hub, clinic)
    clinic.configure("link", monthly_budget_mb=100)
    inside.wait_for(hub, routine)
    assert inside.report(clinic)["alarms"] == []


async def test_a_cap_spaces_out_the_bytes(tmp_path, monkeypatch):
    now = 100.0

    async def sleep(seconds):
        nonlocal now
        now += max(0, seconds)

    async def chunks():
        for _ in range(10):
            yield bytes(100_000)

    settings = {"node": {"name": "a", "role": "clinic"}, "link": {"max_kbit_per_second": 800}}
    with LocalNode.create(tmp_path, settings) as local:
        monkeypatch.setattr(policy, "asyncio", SimpleNamespace(sleep=sleep))
        monkeypatch.setattr(policy, "time", SimpleNamespace(monotonic=lambda: now))
        pieces = [piece async for piece in policy.Policy(local).paced(chunks())]
    assert sum(map(len, pieces)) == 1_000_000
    assert now - 100 == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize(
    ("windows", "hour", "is_open"),
    [
        ([], 12, True),
        (["19:00-07:00"], 23, True),
        (["19:00-07:00"], 7, False),
        (["1:00 - 2:00", "12:00–13:00"], 12, True),
        (["01:00-02:00"], 0, False),
        (["00:00-00:00"], 15, True),
    ],
)
def test_a_window_may_pass_midnight(windows, hour, is_open):
    assert policy.is_bulk_time(windows, time(hour)) == is_open


def test_the_budgets_month_begins_on_its_day():
    assert policy.month_start(datetime(2025, 1, 9, 8), 10) == datetime(2024, 12, 10)
    assert policy.month_start(datetime(2025, 1, 10, 8), 10) == datetime(2025, 1, 10)
