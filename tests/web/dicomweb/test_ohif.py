import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from edgenode.web import accounts
from tests.support import needs, samples, wait
from tests.web.dicomweb.caller import RELATED, related

DIST = Path(__file__).parents[2] / "ohif" / "dist"
PASSWORD = "a long test password"
FLAGS = ["--disable-background-networking", "--disable-component-update", "--enable-unsafe-swiftshader"]
PATIENCE = 120
POST = """([body, type]) => new Promise(done => {
    const request = new XMLHttpRequest();
    request.open("POST", config.dataSources[0].configuration.wadoRoot + "/studies");
    request.setRequestHeader("Content-Type", type);
    request.onloadend = () => done(request.status);
    request.send(new Uint8Array(body));
})"""


@pytest.fixture
def folder(web, tmp_path):
    dist = tmp_path / "dist"
    dist.mkdir()
    (dist / "index.html").write_text('<script>window.PUBLIC_URL="/"</script><script src="/a.js"></script>')
    (dist / "app-config.js").write_text("the public server")
    (dist / "a.js").write_text('loader.p = "/";')
    (tmp_path / "secret.txt").write_text("secret")
    (dist / "link.txt").symlink_to(tmp_path / "secret.txt")
    web.node.configure("ohif", folder=str(dist))
    wait.until(lambda: "/ohif/a.js" in web.get(web.node.url + "/ohif/").text)
    return dist


def test_the_folder_is_served_under_any_prefix_with_our_configuration(web, folder):
    def text(name):
        return web.get(f"{web.node.url}/ohif/{name}", headers={"X-Forwarded-Prefix": "/pacs"}).text

    assert (
        text("viewer")
        == '<script>window.PUBLIC_URL="/pacs/ohif/"</script><script src="/pacs/ohif/a.js"></script>'
    )
    assert text("a.js") == 'loader.p = "/pacs/ohif/";'
    assert '"qidoRoot": "/pacs/dicom-web"' in text("app-config.js")


def test_nothing_outside_the_folder_is_served(web, folder):
    for name in ("..%2Fsecret.txt", "link.txt", str(folder.parent / "secret.txt"), "a%00.js"):
        assert web.get(f"{web.node.url}/ohif/{name}").status_code == 404
    web.node.configure("ohif", folder=str(folder.parent))
    wait.until(lambda: "lacks index.html" in web.get(web.node.url + "/ohif/secret.txt").text)


@pytest.mark.timeout(2 * PATIENCE)
def test_the_real_ohif_lists_and_draws_a_study(web, local):
    if not DIST.is_dir():
        needs.missing("OHIF is not installed: run `npm install --prefix tests/ohif`")
    # White on the left and black on the right, which no empty or broken viewport shows.
    pixels = np.tile(np.repeat(np.array([1000, 0], "<u2"), 32), 64).tobytes()
    geometry = {
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "ImagePositionPatient": [0, 0, 0],
        "PixelSpacing": [1, 1],
    }
    window = {"WindowCenter": 500, "WindowWidth": 1000}
    web.store(*samples.study(1, rows=64, PixelData=pixels, PatientID="OHIF-1", **geometry, **window))
    web.node.configure("ohif", folder=str(DIST))
    wait.until(lambda: "app.bundle" in web.get(web.node.url + "/ohif/").text)
    accounts.add_user(local.private, "ohif-user", "admin", PASSWORD)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=needs.program("chromium"), args=FLAGS)
        page = browser.new_page(viewport={"width": 1200, "height": 700})
        page.set_default_timeout(PATIENCE * 1000)
        # If the viewer starts slowly, its guided tour dims the whole page and covers the image.
        page.add_init_script("""localStorage.setItem("shownTours", '["basicViewerTour"]')""")
        elsewhere = []

        def refuse(route):
            elsewhere.append(route.request.url)
            route.abort()

        page.context.route(lambda url: url.startswith("http") and not url.startswith(web.node.url), refuse)
        page.goto(web.node.url + "/ohif/?mrn=OHIF-1")
        page.fill("[name=name]", "ohif-user")
        page.fill("[name=password]", PASSWORD)
        page.press("[name=password]", "Enter")
        row = page.locator("tr", has_text="Quispe, Rosa")
        expect(row).to_contain_text("CT head", timeout=PATIENCE * 1000)
        row.dblclick()
        canvas = page.locator("canvas.cornerstone-canvas").first

        def drawn():
            # OHIF replaces the canvas as it starts, so the page is photographed, not the element.
            if not (box := canvas.bounding_box()):
                return False
            shot = Image.open(io.BytesIO(page.screenshot(clip=box))).convert("L")
            left, right = (shot.getpixel((shot.width * x // 10, shot.height // 2)) for x in (4, 6))
            return left > 100 and right < 10

        wait.until(drawn, "OHIF draws the image", timeout=PATIENCE)
        assert page.evaluate(POST, [list(related(samples.instance())), RELATED]) == 200
        assert elsewhere == []
