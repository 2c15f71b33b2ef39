"""Finds every page by following links, on a node where all that people can name is named with markup."""

import re
from html import unescape
from urllib.parse import quote, urlsplit

import pydicom
import pytest
from pydicom.data import get_testdata_file

from edgenode.deid.project import copier
from edgenode.model.message import message
from edgenode.records import inbox, outbox
from edgenode.runtime import devices
from edgenode.settings.hl7 import Hl7Settings
from edgenode.sync.trust import peers
from edgenode.verify.compare import runs
from edgenode.verify.compare.findings import Finding, Pixel, Value
from edgenode.web.console.language import LANGUAGES
from edgenode.web.routes import ROUTES
from tests.records import peers as record_system
from tests.support import samples
from tests.web.console.harness import PHONE, encapsulated_pdf, not_an_image, serving, words

pytestmark = pytest.mark.filterwarnings("ignore:.*(Invalid value|value length)")

# It closes an attribute, a text area and a title, and is a template and a format string besides.
MARKUP = "\"'></textarea></title><x-evil>{{7*7}}%(a)s"
FIRST_PAGE_BYTES = 150_000
CHECK_PAGE = """() => {
    const named = (one) => one.labels?.length || one.ariaLabel || one.textContent.trim();
    const controls = document.querySelectorAll(
        ":is(a, button, select, textarea, input):not([type=hidden], [hidden])",
    );
    return {
        injected: document.querySelectorAll("x-evil").length,
        unnamed: [...controls].filter((one) => !named(one)).map((one) => one.outerHTML),
        overflow: Math.max(0, document.documentElement.scrollWidth - document.documentElement.clientWidth),
    };
}"""


@pytest.fixture(scope="module")
def marked(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("marked") / "node", hl7={"port": 2575}) as console:
        for role in ("admin", "radiologist"):
            console.session(role, MARKUP)
        fill(console, console.client("admin"), console.client("radiologist"))
        yield console


def fill(console, admin, radiologist):
    keywords = (
        "PatientName PatientID ReferringPhysicianName StudyDescription SeriesDescription AccessionNumber"
    )
    keywords += " InstitutionName Manufacturer PatientSex StudyDate PatientBirthDate"
    named = dict.fromkeys(keywords.split(), MARKUP)
    study = named | {"StudyInstanceUID": "../" + MARKUP + "?#"}
    sr = pydicom.dcmread(get_testdata_file("test-SR.dcm"))
    sr.update(study)
    sr.ContentSequence[1].ContentSequence[0].TextValue = sr.ConceptNameCodeSequence[0].CodeMeaning = MARKUP
    path = console.store(
        *samples.study(2, **study, SeriesInstanceUID=MARKUP, Modality=MARKUP, BurnedInAnnotation="YES"),
        encapsulated_pdf(MARKUP, **study),
        not_an_image("1.2.3.4", **study),
        sr,
    )
    other, wrong = (console.store(samples.instance(**named | {"PatientID": f"{n}{MARKUP}"})) for n in "12")
    admin.submit(f"{path}/notes", text=MARKUP)
    for media_type in ("image/png", "audio/ogg", "text/html"):
        assert admin.upload(f"{path}/attachments", MARKUP.encode(), media_type, file=MARKUP).ok
    admin.submit(f"{path}/corrections", PatientName=MARKUP + "!", reason=MARKUP)
    admin.submit(f"{other}/hold", reason=MARKUP)
    admin.submit("/retention", years=1)
    admin.submit(f"{wrong}/retract", reason=MARKUP)
    radiologist.submit(f"{other}/report", impression=MARKUP, findings=MARKUP)
    radiologist.submit(f"{path}/draft", findings=MARKUP)
    order = dict.fromkeys(("PatientName", "PatientID", "RequestedProcedureDescription"), MARKUP)
    admin.submit("/orders", Modality="CT", **order)
    wanted = '{"PatientID": {"$ne": "</textarea><x-evil>"}}'
    admin.submit("/research", name="trial", sign_off="on", at_once="on", filter=wanted)
    copier.update(console.local, "trial")
    admin.submit("/research/trial/policy", sign_off="on", markers=MARKUP)
    admin.submit("/research-exports", project="trial")

    local = console.local
    for text in (record_system.bahmni(code=MARKUP), record_system.bahmni(control=MARKUP)):
        inbox.answer(local, text.encode(), "192.0.2.7")
    outbox.mark_started(local)
    outbox.track(local, local.archive.study(console.key(sr)), Hl7Settings(all_studies=True))
    outbox.set_state(local, outbox.next_item(local), outbox.State.REFUSED, message("{text}", text=MARKUP))
    peers.save(
        local, peers.Peer("reader", "child", "reader", peers.Scope([MARKUP + "?"]), "reader"), "secret"
    )
    peers.publish(local)
    local.alarms.set("test", message("{text}", text=MARKUP))
    devices.add(local.private, devices.Device("<x-evil>", "127.0.0.1", 1))
    run, value = (
        runs.create(local, runs.Plan(archives=["<x-evil>"]), MARKUP, "running"),
        Value("PN", 2, MARKUP),
    )
    about = {"study": study["StudyInstanceUID"], "instance": MARKUP, "detail": MARKUP}
    found = [
        Finding(kind="element", left=value, **about),
        Finding(kind="pixels", frame=1, pixels=[Pixel(1, 2, [3], [4])], **about),
        *(Finding(kind=kind, archive="<x-evil>", **about) for kind in ("missing", "invalid")),
    ]
    runs.record_findings(local, run, runs.Counts(studies=1), found)
    runs.set_state(local, run, "failed", message("{text}", text=MARKUP))


def route_of(address):
    path = urlsplit(address).path
    for route in (route for routes in ROUTES.values() for route in routes if route.method == "GET"):
        if re.fullmatch(re.sub(r"\{\w+:([^{}]+)\}", r"\1", re.sub(r"\{\w+\}", "[^/]+", route.path)), path):
            return route
    raise AssertionError(f"{address} is linked to, but has no route")


@pytest.fixture(scope="module")
def pages(marked):
    """The role that can see each page, and its text, by address."""
    found, asked = {}, quote(MARKUP)
    for role in ("admin", "radiologist"):
        client, seen = marked.client(role), set()
        queue = [
            "/",
            f"/studies?q={asked}",
            "/search?q=evil&level=instance",
            f"/search?q=A={asked}",
            f"/{asked}",
            f"/IHEInvokeImageDisplay?accessionNumber={asked}",
        ]
        while queue:
            address = queue.pop()
            # The second role adds only what the worklist and a study's own page offer it.
            if address in seen or (
                address in found and not re.fullmatch("/(reading|studies/[^/]+)?", address)
            ):
                continue
            seen.add(address)
            reply = client.get(address)
            assert reply.status_code < 400 or asked in address, (address, words(reply))
            if reply.is_redirect:
                queue.append(reply.headers["Location"])
            elif reply.headers["Content-Type"].startswith("text/html"):
                found.setdefault(address, (role, reply.text))
                queue += map(unescape, re.findall(r'<a [^>]*href="(/[^"]*)"', reply.text))
                queue += [f"{address}?into=evil"] * address.endswith("/corrections")
    return found


def one_of_each_kind(pages):
    """Pages that share a title and a depth differ only in their data, so the fullest stands for all."""
    kinds = {}
    for address, (role, text) in pages.items():
        title = re.search("<title>(.*)</title>", text)[1]
        kinds.setdefault((title, address.count("/")), []).append((len(text), address, role))
    return [max(alike)[1:] for alike in kinds.values()]


def test_the_links_lead_to_every_page(pages):
    reached = {route_of(address).handler for address in pages if not address.startswith("/%")}
    console_routes = [r for routes in ROUTES.values() for r in routes if ".console." in r.handler.__module__]
    unreached = {
        route.path.rpartition("/")[2]
        for route in console_routes
        if route.method == "GET" and route.handler not in reached
    }
    # Files and data, and the one page that is for those who have not signed in.
    assert unreached <= {
        "sign-in",
        "{name}",
        "{name:.+}",
        "frames",
        "video",
        "export",
        "zip",
        "file",
        "thumbnail",
        "images",
        "preview",
        "{number}",
        "picture",
        "{attachment}",
        "research-copies",
        "{handle}",
        "{item}",
        # Only a node that is open to its network has these.
        "certificate",
        "certificate.crt",
    }


def test_markup_stays_text_on_every_page(marked, pages):
    admin = marked.client("admin")
    pseudonym = re.search(r"P\d{18}", "".join(text for _, text in pages.values()))[0]
    answers = [
        admin.submit("/research/trial/reidentify", 200, pseudonym=pseudonym, reason=MARKUP).text,
        admin.submit("/accounts", 200, name="new", role="viewer").text,
        marked.client().sign_in(MARKUP, "wrong").text,
    ]
    for text in [*answers, *(text for _, text in pages.values())]:
        assert "<x-evil" not in text
        assert MARKUP in unescape(text)
        assert "evil" not in re.search("<title>(.*?)</title>", text)[1]


@pytest.mark.parametrize("language", list(LANGUAGES)[1:])
def test_every_page_renders_in(marked, pages, language):
    clients = {role: marked.client(role) for role in ("admin", "radiologist")}
    for address, role in one_of_each_kind(pages):
        reply = clients[role].get(address, headers={"Accept-Language": f"de, {language}-XX;q=0.8, en;q=0.5"})
        assert f'<html lang="{language}">' in reply.text and reply.status_code < 500, address
        assert "<x-evil" not in reply.text and "Write the report" not in reply.text


def test_on_a_phone_every_page_fits_is_labelled_and_is_light(marked, pages, browser):
    tabs = {role: marked.page(browser, role, **PHONE, locale="fr") for role in ("admin", "radiologist")}
    weight = """() => performance.getEntries().reduce((sum, one) => sum + (one.decodedBodySize ?? 0), 0)"""
    tabs["admin"].goto("/")
    print("Bytes of the first page:", size := tabs["admin"].evaluate(weight))
    assert 10_000 < size < FIRST_PAGE_BYTES
    for address, role in one_of_each_kind(pages):
        tabs[role].goto(address)
        assert tabs[role].evaluate(CHECK_PAGE) == {"injected": 0, "unnamed": [], "overflow": 0}, address
    assert not tabs["admin"].troubles + tabs["radiologist"].troubles


@pytest.mark.parametrize("junk", ["", "\0\r\n%00\u202e", "9" * 5000, "-1", '{"a": [', "١٢٣²"], ids=range(6))
def test_no_value_in_any_form_or_query_breaks_a_page(marked, pages, junk):
    """It comes last, since it does change things."""
    clients, tried = {role: marked.client(role) for role in ("admin", "radiologist")}, set()
    for address, (role, text) in pages.items():
        for attributes, body in re.findall(r"(?s)<form([^>]*)>(.*?)</form>", text):
            action = unescape(
                next(iter(re.findall(r'action="(.*?)"', attributes)), address.partition("?")[0])
            )
            fields = dict.fromkeys(re.findall(r' name="(.*?)"', body), junk)
            if action == "/sign-out" or action.endswith("/password") or frozenset(fields) in tried:
                continue
            tried.add(frozenset(fields))
            if "csrf" in fields:
                reply = clients[role].post(action, data=fields | {"csrf": clients[role].csrf})
            else:
                reply = clients[role].get(action, params=fields)
            assert reply.status_code < 500, (action, fields.keys())
    assert len(tried) > 25
