"""Home, links, verification and the audit page, on real processes where two nodes must talk."""

import html
import io
import re
import time

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.runtime import audit
from edgenode.sync import activity
from edgenode.sync.trust import peers
from edgenode.web.console import home
from tests.support import samples, wait
from tests.web.console.harness import PASSWORD, Client, serving


@pytest.fixture
def pair(network):
    """A hub and a clinic that are not linked, each with its signed-in administrator."""
    nodes = [
        network.node(*named, start=False).start(ready=False) for named in (("hub", "regional"), ("clinic",))
    ]
    for node in nodes:
        node.cli("user", "add", "boss", "--role", "admin", "--password-stdin", input=PASSWORD + "\n")
        node.wait_until_ready()
        node.admin = Client(node.url)
        assert node.admin.sign_in("boss", PASSWORD).status_code == 303
    return nodes


def test_a_comparison_is_started_and_read_side_by_side(pair):
    hub, clinic = pair
    datasets = samples.study(3, PatientID="V-9")
    clinic.store(datasets)
    datasets[0].PatientName = "Kispe^Rosa"
    datasets[1].PixelData = b"\xff\x00" + datasets[1].PixelData[2:]
    hub.store(datasets[:2])
    hub.cli("device", "add", clinic.aet, f"127.0.0.1:{clinic.dicom_port}")
    clinic.cli("device", "add", hub.aet, f"127.0.0.1:{hub.dicom_port}")
    run = clinic.admin.submit("/verification", right=hub.aet, patient="V-9").headers["Location"]
    wait.until(lambda: "3 differences" in clinic.admin.text(run))
    page = clinic.admin.text(run)
    assert re.search(r"PatientName .*Quispe\^Rosa PN .*Kispe\^Rosa PN", page)
    assert re.search(r"row 0, column 0: \d row 0, column 0: 255", page)
    assert f"{datasets[2].SOPInstanceUID} Missing Present Missing" in page


def test_nodes_are_invited_joined_scoped_and_revoked_without_a_terminal(pair):
    hub, clinic = pair
    clinic.store(samples.study(2))
    assert "not linked to another" in clinic.admin.text("/status")
    shown = hub.admin.submit("/invitations", 200, name="clinic").text
    assert "clinic Invited" in hub.admin.text("/status")
    clinic.admin.submit("/links", invitation=html.unescape(re.search(r'class="secret">(.*?)<', shown)[1]))
    wait.until(lambda: "Up to date with hub" in clinic.admin.text("/status"))
    wait.until(lambda: "Only on" not in clinic.admin.text("/studies"))
    wait.until(lambda: "Sites connected: 1 of 1" in hub.admin.text("/status"))

    hub.admin.submit("/links/clinic/scope", 400, filter="{oops")
    hub.admin.submit("/links/clinic/scope", physicians="Okafor^Ngozi\r\n\r\nOkafor^N\r\n")
    with LocalNode(hub.folder) as local:
        assert peers.named(local, "clinic").scope.physicians == ["Okafor^Ngozi", "Okafor^N"]

    hub.admin.submit("/links/clinic/revoke")
    assert "clinic Clinic Revoked" in hub.admin.text("/status")
    clinic.store(samples.instance())
    # A hub that has revoked the link is no longer trusted to keep the first study.
    wait.until(lambda: "2 studies are waiting for the link to hub" in clinic.admin.text("/status"))


def test_a_hub_lists_quiet_sites_first_and_charts_traffic(tmp_path):
    with serving(tmp_path / "node", "hub", "regional") as hub:
        contact = {"alpha": 3600, "zulu": 3 * home.QUIET_SECONDS}
        for name in contact:
            peers.save(hub.local, peers.Peer(name, "child", name, peers.Scope(), "clinic"), name)
        peers.publish(hub.local)
        hub.local.status_store.publish(
            activity.LINKS, {name: {"last_contact": time.time() - ago} for name, ago in contact.items()}
        )
        activity.record_traffic(hub.local, {"alpha": (2_500_000, 0)})
        page = hub.client("viewer").text("/status")
        assert "need attention: 1" in page and "Sent: 2.5 MB" in page and "Revoke" not in page
        assert re.search("zulu Clinic Gone quiet Last contact: 3 days ago.*alpha Clinic Not connected", page)


def test_the_trail_is_searched_by_patient_exported_and_verified(tmp_path):
    with serving(tmp_path / "node") as console:
        admin = console.client("admin")
        for name in ("Seen^Sara", "Other^Omar"):
            admin.text(console.store(samples.instance(PatientName=name)))
        page = admin.text("/audit", patient="sara")
        assert "user:admin console · 127.0.0.1 Viewed Seen, Sara" in page and "Omar" not in page
        assert "Nothing matches" in admin.text("/audit", patient="nobody")
        assert "Entries checked: 2" in admin.text("/audit", verify=1)
        exported = admin.get("/audit/export").content
        assert (
            audit.verify_entries(audit.read_export(io.BytesIO(exported)))[0] == 3 and b"Sara" not in exported
        )
        console.local.private.execute("UPDATE audit SET actor = 'user:somebody' WHERE seq = 2")
        assert "The trail was altered. Audit entry 2 was changed" in admin.text("/audit", verify=1)
