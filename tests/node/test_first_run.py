"""A clinic is set up from an empty folder in a browser, and nobody else on its network can claim it."""

import re
import subprocess
import sys

import pytest
import requests
from playwright.sync_api import expect

from edgenode.node.first_run import name_from
from tests.support import inside, needs, samples, wait
from tests.support.nodes import ROOT, Node
from tests.support.ports import is_open
from tests.web.console.harness import PASSWORD, PHONE, chromium, new_page


def offered(network, *options):
    """A folder with no node, in which `run --first-run` is serving its page."""
    node = Node(network.folder / "new", "sao-joao")
    node.aet = "EDGENODE"
    ports = ("--dicom-port", node.dicom_port, "--http-port", node.http_port, "--sync-port", node.sync_port)
    with node.log_path.open("ab") as log:
        command = node.command("run", "--first-run", *ports, *options)
        node.process = subprocess.Popen(command, env=node.environment(), stdout=log, stderr=log)
    network.nodes.append(node)
    network._stack.callback(node.kill)
    wait.until(lambda: is_open(node.http_port))
    return node


def form(session, url, **changes):
    token = re.search(r'name="csrf" value="(\w+)"', session.get(url).text)[1]
    return {
        "csrf": token,
        "site": "São João",
        "user": "ana",
        "password": PASSWORD,
        "again": PASSWORD,
    } | changes


def test_from_an_empty_folder_to_the_first_image_at_the_hub_though_the_link_is_down_at_first(
    network, tmp_path
):
    hub = network.node("hub", "regional", start=False)
    (tmp_path / "invitation.txt").write_text(f"Dear Ana,\r\n{hub.invite('sao-joao')}.\r\n", encoding="utf-16")
    clinic = offered(network)
    with chromium() as browser:
        page = new_page(browser, f"http://localhost:{clinic.http_port}", **PHONE)
        page.goto("/")
        page.get_by_role("link", name="Português").click()
        expect(page.locator("html")).to_have_attribute("lang", "pt")
        for name, value in {"site": "São João", "user": "ana", "password": "short", "again": "short"}.items():
            page.locator(f"[name={name}]").fill(value)
        page.locator("[type=file]").set_input_files(tmp_path / "invitation.txt")
        page.locator("[name=network]").uncheck()
        page.locator("form button").click()
        expect(page.get_by_role("alert")).to_contain_text("senha")
        for name in ("password", "again"):
            page.locator(f"[name={name}]").fill(PASSWORD)
        page.locator("form button").click()

        expect(page.locator("#machine")).to_contain_text(str(clinic.dicom_port))
        expect(page.locator("html")).to_have_attribute("lang", "pt")
        page.get_by_role("button", name="English").click()
        expect(page.locator("#steps")).to_contain_text("It keeps trying.")
        needs.run_dcmtk("echoscu", "-aet", "XRAY", "-aec", "EDGENODE", "127.0.0.1", clinic.dicom_port)
        page.get_by_role("button", name="Let it read the worklist").click()
        expect(page.get_by_text("The device is registered.")).to_be_visible()
        clinic.store(study := samples.study(1))
        expect(page.locator("#steps .pill.good")).to_have_count(2)
        hub.start()
        expect(page.locator("#steps .pill.good")).to_have_count(4)
        assert not page.troubles
    assert inside.held(hub) == samples.digests(study) and "XRAY" in clinic.cli("device", "list").stdout
    assert not inside.report(clinic)["alarms"] and PASSWORD not in clinic.log()


def test_another_sites_page_cannot_fill_the_form_and_a_refused_form_leaves_no_node(network):
    node, session = offered(network), requests.Session()
    url, session.trust_env = f"http://localhost:{node.http_port}/", False
    fields = form(session, url)
    for headers in ({"Host": "elsewhere.example"}, {"X-Forwarded-For": "192.0.2.1"}):
        assert session.post(url, fields, headers=headers, allow_redirects=False).status_code == 307
    for wrong in (
        {"csrf": ""},
        {"site": "北京"},
        {"invitation": "hello"},
        {"again": "x"},
        {"role": "x"},
        {"user": ""},
    ):
        assert session.post(url, fields | wrong).json()["error"]
    assert node.stop() == 0 and not list(node.folder.iterdir())


def test_on_a_network_it_takes_a_code_announces_its_name_and_leads_browsers_to_tls():
    """Runs on_a_network.py in a network namespace, where the node may listen on every interface."""
    unshare, ip = needs.program("unshare", "util-linux"), needs.program("ip", "iproute2")
    steps = ["link add lan type veth peer name far", "addr add 10.9.0.1/24 dev lan"]
    steps += [f"link set {name} up" for name in ("lo", "far", "lan")]
    wiring = "; ".join([*(f"{ip} {step}" for step in steps), 'exec "$@"'])
    alone = [unshare, "--map-root-user", "--net", "sh", "-ec", wiring, "sh"]
    if subprocess.run([*alone, "true"], capture_output=True).returncode:
        pytest.skip("this user may not make a network namespace")
    command = [
        *alone,
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "tests/node/on_a_network.py",
    ]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(("typed", "name"), [(" São João ", "sao-joao"), ("St. Mary's/2", "st.-mary-s-2")])
def test_a_name_is_made_of_what_people_type(typed, name):
    assert name_from(typed) == name
