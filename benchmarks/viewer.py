"""What the viewer downloads in Chromium, and how soon a chest X-ray is on screen at 1 Mbit/s and 600 ms.

Bytes are all that crosses the link from the node, once the page's scripts are cached.

    python -m benchmarks.viewer
"""

import gzip
from pathlib import Path

import pydicom
from pydicom.data import get_testdata_file

from benchmarks.common import figure, run
from edgenode.demo.link import Link
from tests.support import samples, shared, wait
from tests.web.console.harness import chromium, new_page, serving

KEPT = """async () => {
    const stores = await Promise.all((await caches.keys()).map((name) => caches.open(name)));
    const names = (await Promise.all(stores.map((store) => store.keys()))).flat();
    return names.filter(({ url }) => /[0-9a-f]{64}%2F/.test(url)).length;
}"""
# The picture is on screen when both it and the page's styles have come.
SHOWN_AT = """() => {
    const picture = performance.getEntriesByType("resource").find(({ name }) => name.includes("/first/"));
    const [paint] = performance.getEntriesByName("first-contentful-paint");
    return picture && paint && Math.max(picture.responseEnd, paint.startTime) / 1000;
}"""


def signed_in(console, browser, link):
    page = new_page(browser, url := f"http://{link.address}")
    page.context.add_cookies([{"name": console.cookie, "value": console.session("viewer"), "url": url}])
    page.set_default_timeout(300_000)
    return page


def downloaded(page, link, path, frames):
    """The bytes of opening a study's longest series, until every frame is in the browser."""
    link.reset_counts()
    page.goto(f"{path}/viewer")
    page.wait_for_selector("[data-showing=image]")
    wait.until(lambda: page.evaluate(KEPT) >= frames, timeout=600, interval=0.5)
    page.wait_for_load_state("networkidle")
    return link.bytes_down


def downloads(console, browser, port):
    scan = [path for path in shared.files("ct-head") if pydicom.misc.is_dicom(path)]
    cine = Path(get_testdata_file("color3d_jpeg_baseline.dcm"))
    with Link(port) as link:
        page = signed_in(console, browser, link)
        downloaded(page, link, console.store(samples.instance(PatientID="first")), 1)
        gzipped, path = sum(len(gzip.compress(one.read_bytes(), 6)) for one in scan), console.store(*scan)
        figure(
            "CT series, over per-file gzip",
            downloaded(page, link, path, 1 + len(scan)) / gzipped,
            at_most=0.75,
        )
        asked = []
        page.on("request", lambda request: "/frames?" in request.url and asked.append(request.url))
        figure("The same again: the page and its list", downloaded(page, link, path, 0) / 1000, "kB")
        figure("The same again: requests for pixels", len(asked), at_most=0)
        size = downloaded(page, link, console.store(cine), 1 + len(scan) + 120)
        figure("JPEG cine of 120 frames, over its file", size / cine.stat().st_size, at_most=1.1)
        figure("JPEG cine: requests for pixels", len(asked))


def first_picture(console, browser, port):
    path = console.store(chest := get_testdata_file("RG1_UNCR.dcm"))
    for name, before in (("from the study's page", path), ("in a new browser", "")):
        with Link(port, rate=125_000, rtt=0.6) as link:
            page = signed_in(console, browser, link)
            if before:
                page.goto(before)
            page.goto(f"{path}/viewer", wait_until="commit")
            page.wait_for_selector(".viewport")
            seconds = wait.until(lambda page=page: page.evaluate(SHOWN_AT))
            figure(f"Chest X-ray, first picture, {name}", seconds, "s", at_most=3 if before else None)
            if before:
                page.wait_for_selector("[data-showing=image]")
                seconds = page.evaluate("performance.now()") / 1000
                figure(f"Chest X-ray, all {Path(chest).stat().st_size / 1e6:.1f} MB of values", seconds, "s")
            page.context.close()


def main(folder):
    with serving(folder / "node") as console, chromium() as browser:
        for measure in (downloads, first_picture):
            measure(console, browser, int(console.url.rpartition(":")[2]))


if __name__ == "__main__":
    run(main)
