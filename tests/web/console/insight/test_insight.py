import csv
import io
import random
from datetime import date, timedelta

import pytest

from edgenode.insight.dose.levels import LEVELS_FILE
from edgenode.insight.reports import REPORTS
from edgenode.model.documents import new_document
from edgenode.web.console.insight import statistics
from tests.insight.made import dose_report, exposure, scan
from tests.support.headers import EXPLICIT, add, digest, header
from tests.web.console.harness import PHONE, serving, words

MARKUP = "<x-evil>"


def fill(local, count=60):
    """Studies of three kinds at two sites. The first has markup for every name, and is every outlier."""
    chance, documents = random.Random(1), []
    for n in range(count):
        origin, day = (
            ("north", "south")[n % 2],
            date(2024, 3, 31) - timedelta(days=chance.randrange(40) if n else 0),
        )
        key, modality = f"{origin}:{n}", ("CT", "CR", "MR")[n % 3]
        protocol = (
            {"CT": ("Head", "Chest")[n % 4 > 1], "CR": "Chest PA", "MR": "Brain"}[modality] if n else "Head"
        )
        about = {
            "PatientName": f"Quispe^Rosa {n % 20}" if n else MARKUP,
            "PatientID": f"P{n % 20}",
            "PatientAge": "003Y" if n % 20 == 3 else "040Y",
            "StudyDate": f"{day:%Y%m%d}",
            "StudyTime": "100000",
            "TimezoneOffsetFromUTC": "+0000",
            "StudyDescription": protocol,
            "StationName": f"{modality}-{origin}",
            "ReferringPhysicianName": chance.choice(["Núñez^Ana", "Okafor^Chi"]) if n else MARKUP,
        }
        technique = {
            "CT": {"SliceThickness": 2.5 if n else 10},
            "CR": {"PlateID": f"IP-{n % 4}"},
            "MR": {"EchoTime": chance.randrange(88, 96)},
        }
        headers = [header(f"{n}.1.1", Modality=modality, **about, **technique[modality])]
        if modality != "MR":
            event = scan(f"9.{n}", chance.randrange(500, 1200), protocol=protocol)
            headers.append(
                dose_report(f"{n}.2.1", event if modality == "CT" else exposure(f"9.{n}", 1e-5), **about)
            )
        for one in headers:
            fields = {"syntax": EXPLICIT, "header": one, "objects": [{"digest": digest(one), "size": 1}]}
            documents.append(
                new_document("instance", origin, b"", key, fields | {"at": f"{day}T10:0{n % 9}:00Z"})
            )
        receipt = {"held": [digest(one) for one in headers], "at": f"{day}T{chance.randrange(11, 16)}:00:00Z"}
        step = {
            "uid": f"7.{n}",
            "number": 2,
            "status": "COMPLETED",
            "station": about["StationName"],
            "modality": modality,
        }
        step |= {"started": f"{day:%Y%m%d}100000", "ended": f"{day:%Y%m%d}10{chance.randrange(10, 40)}00"}
        documents += [
            new_document("receipt", "hub", b"", key, receipt),
            new_document("mpps", origin, b"", key, step),
        ]
    local.archive.put(documents)
    (local.folder / LEVELS_FILE).write_text(
        "quantity,level,protocol,age_group\ntotal_dlp,1300,head,\ntotal_dlp,450,chest,\n"
    )


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("lab") / "node", "lab", "research") as console:
        fill(console.local)
        yield console


def test_a_coordinator_has_the_reports_on_a_research_node_and_nowhere_else(lab, console):
    here, elsewhere = lab.client("coordinator"), console.client("coordinator")
    dose = here.text("/reports/dose")
    assert "Studies 40" in dose and "Exceeded 450" in dose and "Children, age 1-4" in dose
    assert "SliceThickness 10 2.5" in here.text("/reports/protocols")
    workload = here.text("/reports/workload")
    assert all(
        part in workload for part in ("Studies 60", "Studies by day", "To the hub", "IP-1", "Duration of")
    )
    for path in ("/reports/dose", "/reports/protocols", "/reports/workload", "/reports/dose/export"):
        assert elsewhere.get(path).status_code == 403


@pytest.mark.parametrize("name", REPORTS)
def test_each_download_is_what_the_command_prints(lab, run, name):
    client, asked = lab.client("coordinator"), {"table": name, "q": "Modality!=MR"}
    printed = run(lab.local.folder, "report", name, "--search", "Modality!=MR", "--format", "csv")
    saved = client.get("/reports/dose/export", params=asked).content.decode("utf-8-sig")
    rows = list(csv.reader(io.StringIO(printed)))
    assert list(csv.reader(io.StringIO(saved))) == rows and len(rows) > 1
    assert [
        list(row) for row in client.get("/reports/dose/export", params=asked | {"format": "json"}).json()
    ] == [rows[0]] * (len(rows) - 1)


def test_a_page_says_what_it_left_out_or_could_not_read(lab, monkeypatch):
    client = lab.client("coordinator")
    for asked, message in (({"from": "soon"}, "year-month-day"), ({"parameter": "EchoTim"}, "Did you mean")):
        reply = client.get("/reports/protocols", params=asked)
        assert reply.status_code == 400 and message in words(reply)
    assert "Nothing matches" in client.text("/reports/dose", q="nobody")
    assert "tell nothing of dose" in client.text("/reports/dose", q="Modality=MR")
    assert "Chest PA" in client.text("/reports/protocols", parameter="PlateID")
    monkeypatch.setitem(statistics.MAX_STUDIES, "workload", 10)
    assert "Only the newest 10 studies" in client.text("/reports/workload")
    assert client.get("/reports/workload/export").status_code == 400


def test_the_charts_are_drawn_and_fit_a_phone(lab, browser):
    page = lab.page(browser, "coordinator", **PHONE, locale="es")
    for topic in statistics.MAX_STUDIES:
        page.goto(f"/reports/{topic}")
        assert page.locator("svg.box rect").evaluate_all("all => all.some(one => one.getBBox().width > 2)")
        assert page.locator("x-evil").count() == 0 and MARKUP in page.inner_text("main")
        assert page.evaluate("document.documentElement.scrollWidth <= document.documentElement.clientWidth")
    assert not page.troubles


@pytest.mark.parametrize("odd", [1e308, -1, 0, 1e-300, "NaN", MARKUP])
def test_no_odd_value_in_a_header_breaks_a_page(lab, odd):
    """It comes last, since it adds studies."""
    about = {"PatientID": f"odd{odd}", "StudyDate": "99991231", "StudyTime": "245960", "PatientAge": odd}
    values = dict.fromkeys(("KVP", "SAR", "ExposuresOnPlate", "ImageAndFluoroscopyAreaDoseProduct"), odd)
    uid = 100 + len(lab.archive.changed_studies(0))
    image = header(f"{uid}.1.1", Modality="CR", PlateID="odd", **about, **values)
    add(
        lab.archive,
        image,
        dose_report(f"{uid}.2.1", scan("1", odd), scan("2", odd, unit=MARKUP), {}, **about),
    )
    for topic in statistics.MAX_STUDIES:
        reply = lab.client("coordinator").get(f"/reports/{topic}", params={"q": f"StudyInstanceUID={uid}"})
        assert reply.status_code == 200 and "Nothing matches" not in reply.text and MARKUP not in reply.text
