"""Each site's health reaches every hub above it, soon, cheaply, and with nothing about a patient."""

import json
import random
import time
from types import SimpleNamespace
from unittest import mock

import msgspec
import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import alerts
from edgenode.node.services import fleet as service
from edgenode.runtime.status_store import HEALTH
from edgenode.sync import messages
from edgenode.sync.fleet import measuring, sending, sites
from edgenode.sync.fleet.reports import Health, Report, Site
from edgenode.sync.trust import peers
from tests.support import fleets, inside, needs, samples, wait
from tests.web.console.harness import Console

DAY = 86400


def fleet(node):
    return {site["name"]: site for site in json.loads(node.cli("fleet", "--json").stdout)}


def states(node):
    with inside.opened(node) as local:
        return {row.site.name: (row.state, *row.alarms[:1]) for row in sites.listing(local)}


def wait_for(node, **expected):
    def holds():
        assert states(node) == expected
        return True

    wait.until(holds, interval=0.2)


def test_a_full_clinic_and_a_silent_one_show_two_tiers_up(network, tmp_path):
    top = network.node("top", "national")
    hub = network.node("hub", "regional", settings={"fleet": {"silent_hours": 3 / 3600}})
    full, quiet = network.node("full"), network.node("quiet")
    for child, parent in ((hub, top), (full, hub), (quiet, hub)):
        inside.connect(child, parent)
    wait_for(top, hub=("ok",), full=("ok",), quiet=("ok",))

    quiet.kill()
    full.store(study := samples.study(1, PatientName="Secretname^Rosa"))
    inside.wait_for(top, study)
    full.cli("backup", tmp_path / "backup")
    full.configure("cache", min_free_gb=10**6)
    wait.until(lambda: set(full.store(samples.study(1), check=False)) != {0})
    wait_for(top, hub=("ok",), full=("alarm", "disk"), quiet=("silent", "silent"))
    shown = fleet(top)
    assert list(shown) == ["quiet", "full", "hub"] and "secret" not in json.dumps(shown).lower()
    assert shown["full"]["parent"] == "hub" and shown["full"]["last_backup"] and shown["full"]["devices"]
    assert abs(shown["full"]["clock_error"]) < sites.CLOCK_SLACK_SECONDS and shown["quiet"]["last_contact"]
    assert top.cli("fleet", "disk").stdout.count("\n") == 2
    wait.until(lambda: "(quiet)" in str(inside.report(top)["alarms"]))

    with inside.opened(top) as local:
        client = Console(local, top.url).client("admin")
        wait.until(lambda: "Sites connected: 2 of 3 Sites that need attention: 2" in client.text("/status"))
        assert "Sites that need attention: 2" in client.text("/")
        assert "The disk is nearly full" in client.text("/fleet/full")
        assert "quiet" not in client.text("/fleet", q="full")
        assert 'edgenode_site_alarms{kind="disk",site="full"} 1' in client.get("/metrics").text

    with inside.opened(full) as there, inside.opened(hub) as here:
        at_hub = Console(here, hub.url).client("admin")
        assert "technical help" not in at_hub.text("/fleet/full")
        Console(there, full.url).client("admin").submit("/diagnostics")
        wait.until(lambda: "Alarm: The node is full" in at_hub.text("/fleet/full"), interval=0.2)
        shown = at_hub.text("/fleet/full")
        assert "Secretname" not in shown and peers.named(there, "hub").credential not in shown

    hub.stop()
    wait_for(top, hub=("offline",), full=("alarm", "disk"), quiet=("silent", "silent"))
    assert fleet(top)["full"]["cut_off_by"] == "hub" and not fleet(top)["full"]["connected"]
    hub.cli("peer", "revoke", "quiet", "--yes")
    full.configure("cache", min_free_gb=0)
    wait.until(lambda: set(full.store(samples.study(1), check=False)) == {0})
    hub.start()
    wait_for(top, hub=("ok",), full=("ok",))
    wait.until(lambda: not inside.report(top)["alarms"])


def test_a_site_on_the_last_release_is_listed_as_not_known_and_a_wrong_clock_is_measured(network):
    hub, old = network.node("hub", "regional"), network.node("old", release="0.1.0")
    late = network.node("late", env=needs.faketime("-3d"))
    old.join(hub)
    late.join(hub)
    wait_for(hub, old=("unknown",), late=("alarm", "clock"))
    wait.until(lambda: fleet(hub)["old"]["connected"])
    site = fleet(hub)["late"]
    assert site["clock_error"] == pytest.approx(-3 * DAY, abs=300)
    assert site["reported_at"] > time.strftime("%Y-%m-%dT%H", time.gmtime(time.time() - DAY))


def test_health_travels_by_courier(network, tmp_path):
    hub, clinic = network.node("hub", "regional", start=False), network.node("clinic", start=False)
    clinic.cli("join", hub.invite("clinic"), "--by-courier")
    clinic.cli("courier", "pack", tmp_path)
    hub.cli("courier", "unpack", tmp_path)
    with inside.opened(hub) as local, mock.patch.object(sites, "time") as clock:
        for days, state in ((5, "ok"), (15, "silent")):
            clock.time.return_value = time.time() + days * DAY
            sites.watch_children(local, DAY)
            (row,) = sites.listing(local)
            assert (row.state, row.site.by_courier, row.site.health.role) == (state, True, "clinic")


@pytest.fixture
def hub(tmp_path):
    with LocalNode.create(tmp_path / "hub", {"node": {"name": "top", "role": "national"}}) as local:
        yield local


def test_a_child_speaks_only_for_the_sites_below_it_and_a_research_link_for_none(hub):
    fleets.link(hub, {"north": ["a"], "south": ["b"]})
    alarmed = Health(alarm_ages={"disk": 0})
    said = Report(
        1, int(time.time()), alarmed, [Site(name, alarmed) for name in ("a", "b", "south", "other")]
    )
    sites.record(hub, peers.named(hub, "north"), said)
    sites.record(
        hub, msgspec.structs.replace(peers.named(hub, "south"), scope=peers.Scope(project="p")), said
    )
    assert {row.site.name for row in sites.listing(hub) if row.alarms} == {"north", "a"}


def test_an_alarm_that_comes_and_goes_sends_one_alert_to_those_who_want_it(hub):
    pytest.importorskip("apprise")
    fleets.link(hub, {"north": []})
    for name, options in (("all", {}), ("cases", {"events": ["urgent"]}), ("south", {"site": "south"})):
        alerts.add(hub, alerts.Recipient(name, "json://127.0.0.1:9", **options))
    sent = []
    for ages in ({"disk": 0}, {}, {"disk": 0}):
        sites.record(hub, peers.named(hub, "north"), Report(1, int(time.time()), Health(alarm_ages=ages)))
        service.review(hub, 0)
        for name in ("all", "cases", "south"):
            sent += [(name, *one[1:]) for one in alerts.waiting(hub, name)]
            alerts.mark_sent(hub, alerts.waiting(hub, name))
    assert sent == [("all", "site-alarm", "north")]


def test_days_until_full_follow_the_fall_of_the_room(hub):
    now = int(time.time())
    hub.config.path.write_text(hub.config.path.read_text().replace("# max_gb = 0", "max_gb = 10"))
    hub.config.reload()
    for earlier, days in (
        ([now - 5 * DAY, 15e9], 10),
        ([now - 5 * DAY, 9e9], None),
        ([now - 60, 15e9], None),
    ):
        hub.status_store.publish(HEALTH, {"room": [earlier]})
        assert measuring.measure(hub).days_until_full == days


def test_a_mistake_in_the_settings_of_a_running_node_is_an_alarm(hub):
    hub.config.path.write_text(hub.config.path.read_text() + "[cache\n")
    hub.config.reload()
    assert list(measuring.measure(hub).alarm_ages) == ["settings"]


@pytest.mark.parametrize("below", [0, 100])
def test_a_month_of_restless_alarms_and_restarts_stays_within_a_metered_links_allowance(hub, below):
    hub.config.path.write_text(
        hub.config.path.read_text().replace("# monthly_budget_mb = 0", "monthly_budget_mb = 500")
    )
    hub.config.reload()
    chance, health = random.Random(1), measuring.measure(hub)
    state = SimpleNamespace(alarms={}, rows=[])
    reporter, total, last_heard = sending.Reporter(hub, "parent"), 0, {}
    with (
        mock.patch.multiple(
            measuring,
            alarms=lambda _: state.alarms,
            measure=lambda _: msgspec.structs.replace(health, alarm_ages=state.alarms),
        ),
        mock.patch.object(sites, "listing", lambda _: state.rows),
    ):
        for now in range(0, 31 * DAY, 600):
            state.alarms = chance.choice([{}, {"disk": 1}])
            if now % 3600 == 0:
                state.rows = [sites.Row(fleets.site(f"s{n}", chance), "top", "", []) for n in range(below)]
            if now % DAY == 0:
                reporter = sending.Reporter(hub, "parent") if not below else reporter
            report, rows = reporter.next_report(now)
            if report:
                total += sending.REQUEST_BYTES + len(messages.encode(report, messages.PACKED_JSON))
                reporter.mark_sent(report, rows, now)
                last_heard |= {row.site.name: now for row in rows}
    assert 2e6 < total < 5e6
    assert len(last_heard) == below and all(now - at < 2 * DAY for at in last_heard.values())
