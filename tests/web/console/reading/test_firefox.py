"""The main path in Firefox: a photo comes in, a CT is read, and its report shows what was marked."""

import pytest

from tests.files.pictures import photo
from tests.support import samples, wait
from tests.support.firefox import firefox
from tests.web.console.harness import PASSWORD
from tests.web.console.reading.test_viewer import CT

COLOUR_AT = """(() => {{
    const canvas = document.querySelector("canvas");
    const [x, y] = [canvas.width / 2 + {0} * canvas.height, canvas.height / 2 + {1} * canvas.height];
    return [...canvas.getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3)];
}})()"""


def test_uploading_reading_and_signing(console, tmp_path):
    path = console.store(*samples.study(3, **CT))
    (file := tmp_path / "photo.jpg").write_bytes(photo())
    with firefox(tmp_path / "profile") as page:

        def shown(selector, text):
            wait.until(lambda: text in page.text(selector), f"{selector} shows {text}")

        page.goto(f"{console.url}/studies/photos")
        page.click("[name=name]")
        page.type(f"radiologist\ue004{PASSWORD}\ue007")
        shown("h1", "Photos and clips")
        page.goto(f"{console.url}/studies/photos?study={path.rpartition('/')[2]}")
        field = page.call(
            "browsingContext.locateNodes", context=page.tab, locator={"type": "css", "value": "#files"}
        )
        page.call("input.setFiles", context=page.tab, element=field["nodes"][0], files=[str(file)])
        shown("#state", "Every image is stored.")

        page.goto(f"{console.url}{path}/viewer")
        shown(".zoom", "× 1")
        assert [page.evaluate(COLOUR_AT.format(x, 0.1))[0] for x in (-0.375, -0.125, 0.125, 0.375)] == [
            0,
            102,
            128,
            255,
        ]
        page.click("[data-tool=length]")
        page.type("th\ue015")
        shown(".counter", "2 / 3")
        shown(".zoom", "× 1")
        box = page.box("canvas")
        x, y, side = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, box["height"]
        page.drag((x, y), (x + side * 3 / 16, y + side / 4))
        shown(".lengths", "mm")
        length = page.text(".lengths").split()[0]
        assert float(length) == pytest.approx(10, abs=0.15)
        page.click(".strip [aria-label=Photos]")
        shown(".uncalibrated", "Not calibrated")
        assert page.evaluate(COLOUR_AT.format(-0.45, -0.3)) == pytest.approx([255, 0, 0], abs=8)
        page.click("#write")
        shown("#marks-list", f"{length} mm")
        page.click("[name=impression]")
        page.type("Fine.")
        page.click(".signing .primary")
        shown("figcaption", f"{length} mm")
