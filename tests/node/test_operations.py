"""What an operator relies on: health, metrics, logs, systemd, doctor, rotation and proxies."""

import json
import re
import socket
import subprocess
from types import SimpleNamespace

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from edgenode.archive.local_node import LocalNode
from edgenode.sync.trust import peers, rotation
from tests.support import inside, needs, samples, wait
from tests.support.nodes import ROOT
from tests.support.ports import free_port

ALERTS = ROOT / "deploy/prometheus/alerts.yml"


@pytest.fixture
def net(network):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{(name := f'edgenode-test-{samples.uid()[-12:]}')}")
        systemd.settimeout(60)
        env = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "8000000"}
        hub = network.node("hub", "regional", env=env, settings={"log": {"format": "json"}})
        clinic, link = network.node("clinic"), network.link(hub)
        inside.connect(clinic, hub, via=link)
        wait.until(lambda: inside.link(clinic, "hub")["up"])
        yield SimpleNamespace(hub=hub, clinic=clinic, link=link, systemd=systemd)


def delivers(net):
    net.clinic.store(study := samples.study(1))
    inside.wait_for(net.hub, study)
    return True


def findings(node):
    result = node.cli("doctor", "--json", check=False)
    return result.returncode, {
        (one["check"], one["verdict"]): one["words"] for one in json.loads(result.stdout)
    }


def test_systemd_hears_that_the_node_is_ready_and_then_alive(net):
    assert [net.systemd.recv(100) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]


def test_the_log_can_be_json(net):
    entries = [json.loads(line) for line in net.hub.log().splitlines()]
    assert ("info", "hub", "clinic has joined.") in [(e["level"], e["node"], e["message"]) for e in entries]


def test_metrics_show_a_backlog_and_nothing_of_a_patient(net):
    assert requests.get(f"{net.clinic.url}/healthz").json() == {"status": "ok"}
    assert requests.get(f"{net.clinic.url}/metrics").status_code == 401
    net.link.down()
    net.clinic.store(
        study := samples.study(2, PatientName="Metric^Patient", ReferringPhysicianName="Metric^Doc")
    )
    wait.until(lambda: not inside.link(net.clinic, "hub")["up"])
    text = requests.get(
        f"{net.clinic.url}/metrics", headers={"Authorization": f"Bearer {net.clinic.token()}"}
    ).text
    net.link.up()

    families = {family.name: family.samples for family in text_string_to_metric_families(text)}
    assert [sample.value for sample in families["edgenode_link_up"]] == [0]
    assert [sample.value for sample in families["edgenode_link_backlog_studies"]] == [1, 0]
    assert families["edgenode_link_oldest_unsent_timestamp_seconds"][0].labels == {
        "peer": "hub",
        "side": "parent",
    }
    assert "Metric^" not in text and study[0].StudyInstanceUID not in text
    assert set(re.findall(r"edgenode_\w+", ALERTS.read_text())) <= set(families)


def test_prometheus_accepts_the_alert_rules():
    result = subprocess.run(
        [needs.program("promtool"), "check", "rules", ALERTS], capture_output=True, text=True
    )
    assert result.returncode == 0 and "7 rules" in result.stdout


def test_doctor_passes_a_sound_node_and_says_what_to_do_about_a_broken_one(net, network):
    code, found = findings(net.clinic)
    assert (
        code == 0
        and {("link hub", "ok"), ("dicom.port", "ok"), ("disk", "ok"), ("clock", "ok")} <= found.keys()
    )

    broken = network.node("broken", start=False, settings={"cache": {"min_free_gb": 10**6}})
    inside.connect(broken, net.hub)
    net.hub.cli("peer", "revoke", "broken")
    with socket.create_server(("127.0.0.1", broken.dicom_port)):
        code, found = findings(broken)
    assert code == 1
    assert "change dicom.port" in found["dicom.port", "failed"]
    assert "cache.min_free_gb" in found["disk", "failed"]
    assert "new invitation" in found["link hub", "failed"]


def test_the_certificate_changes_only_once_an_offline_child_has_heard(net):
    with LocalNode(net.hub.folder) as hub, LocalNode(net.clinic.folder) as clinic:
        (old,) = rotation.pins(hub)
        net.link.down()
        assert "waits for: clinic" in net.hub.cli("rotate", "certificate").stdout
        assert rotation.pins(hub)[0] == old
        net.link.up()
        wait.until(lambda: old not in rotation.pins(hub))
        wait.until(lambda: peers.named(clinic, "hub").pins == rotation.pins(hub))
    net.link.cut()
    assert delivers(net)


def test_a_credential_is_replaced_over_the_link_and_the_old_one_ends(net):
    old = inside.Caller(net.clinic, net.hub)
    assert old.raw("GET", "/v1/clock")[0] == 200
    net.hub.cli("rotate", "credentials", "clinic")
    wait.until(lambda: old.raw("GET", "/v1/clock")[0] == 401)
    assert "No rotation" in net.hub.cli("rotate", "status").stdout
    assert delivers(net)


def test_a_link_runs_through_an_http_proxy_whose_password_stays_secret(net, tmp_path):
    port = free_port()
    settings = [f"Port {port}", "Listen 127.0.0.1", "Allow 127.0.0.1", f"ConnectPort {net.link.port}"]
    (tmp_path / "proxy.conf").write_text("\n".join([*settings, "BasicAuth site opensesame", "Timeout 60\n"]))
    log = tmp_path / "proxy.log"
    command = [needs.program("tinyproxy"), "-d", "-c", tmp_path / "proxy.conf"]
    with log.open("wb") as output, subprocess.Popen(command, stdout=output) as proxy:
        try:
            net.clinic.configure("sync", proxy=f"http://site:wrongsecret@127.0.0.1:{port}")
            wait.until(lambda: "proxy refused" in inside.link(net.clinic, "hub")["why"])
            net.clinic.configure("sync", proxy=f"http://site:opensesame@127.0.0.1:{port}")
            assert delivers(net)
        finally:
            proxy.kill()
    wait.until(lambda: "proxy" in inside.link(net.clinic, "hub")["why"])
    assert not re.search("opensesame|wrongsecret", net.clinic.log() + net.clinic.cli("status").stdout)


def test_a_shell_completes_commands(net):
    assert "complete " in net.hub.cli("completion", "bash").stdout
    asked = {"_EDGENODE_COMPLETE": "bash_complete", "COMP_WORDS": "edgenode peer rev", "COMP_CWORD": "2"}
    result = subprocess.run(
        net.hub.program, env=net.hub.environment() | asked, capture_output=True, text=True
    )
    assert result.stdout.split() == ["plain,revoke"]
