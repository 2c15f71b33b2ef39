"""When a device will not work, the console says why."""

from playwright.sync_api import expect

from edgenode.dimse import classes
from tests.dimse import peers
from tests.dimse.test_devices import find, in_step, order
from tests.support import wait
from tests.web.console.harness import PASSWORD, Client, chromium, new_page


def test_an_unknown_device_is_registered_with_one_click_and_its_empty_worklist_is_explained(network):
    node = network.node("clinic")
    node.cli("user", "add", "boss", "--role", "admin", "--password-stdin", input=PASSWORD + "\n")
    order(node, Modality="CR")
    with peers.calling(node, classes.WORKLIST, "1.2.840.10008.5.1.1.1", aet="<b>XRAY") as association:
        assert [status.Status for status, _ in association.send_c_find(in_step(), classes.WORKLIST)] == [
            0x0124
        ]
    admin = Client(node.url)
    admin.sign_in("boss", PASSWORD)
    with chromium() as browser:
        page = new_page(browser, node.url)
        page.context.add_cookies([{"name": c.name, "value": c.value, "url": node.url} for c in admin.cookies])
        page.goto("/devices")
        card = page.locator("section", has_text="<b>XRAY")
        expect(card).to_contain_text("<b>XRAY is not registered")
        card.get_by_role("button", name="Register").click()
        expect(page.get_by_text("The device is registered.")).to_be_visible()

        assert find(node, in_step(Modality="DX", ScheduledStationName="A"), aet="<b>XRAY") == []
        wait.until(lambda: "Nothing matched Modality=DX." in admin.text("/devices"))
        page.get_by_role("link", name="<b>XRAY").click()
        page.get_by_text("Refused: 1").click()
        expect(page.get_by_text("Basic Film Session SOP Class")).to_be_visible()
        expect(page.get_by_text("ScheduledStationName=A")).to_be_visible()
        assert page.troubles == []
    admin.submit("/devices/remove", aet="<b>XRAY")
    assert "XRAY" not in admin.text("/devices")
