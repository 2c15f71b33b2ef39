"""A reader with only a browser: what a scoped account reaches, and how a pool shares out its cases."""

import io
import json
import re
import zipfile
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from edgenode.clinical import cases
from edgenode.model.case import handle_of
from edgenode.node import case_timers
from edgenode.node.case_routing import Coverage
from edgenode.node.services.cases import follow, route_again
from edgenode.web import accounts, readers
from edgenode.web.access import csrf_token
from edgenode.web.routes import ROUTES
from tests.support import samples
from tests.web.console.harness import Client, serving

QUERIES = (
    *("", "q=Hidden", "q=PatientName%3DHidden*", "q=Hidden&level=instance", "q=Hidden&format=csv"),
    *(
        "PatientName=Hidden*",
        "includefield=all",
        "show=newest",
        "show=reported",
        "show=asked",
        "show=critical",
    ),
    *("level=series", "level=instance", "format=json", "facet=PatientName", "count=1"),
)


def as_account(console, name, role="radiologist", **scope):
    if name not in [user.name for user in accounts.users(console.local.private)]:
        limits = readers.AccountScope(**scope) if scope else None
        readers.add_account(console.local, name, role, "correct horse battery", name.title(), limits)
    secret = accounts.start_session(console.local.private, name)
    client = Client(console.url, csrf_token(secret))
    client.cookies.set(console.cookie, secret, domain="127.0.0.1")
    return client


def settle(console):
    """What a running node does by itself."""
    coverage = Coverage(console.local)
    route_again(console.local, coverage)
    while follow(console.local, coverage):
        pass
    case_timers.fire_due(console.local)


def names_of(console, image):
    """A value for each variable that a route's path may have."""
    key = console.key(image)
    note = console.archive.documents(key, "attachment")[0].id
    uids = {
        "study": image.StudyInstanceUID,
        "series": image.SeriesInstanceUID,
        "instance": image.SOPInstanceUID,
    }
    return uids | {"key": key, "digest": samples.digest(image), "attachment": note, "handle": handle_of(key)}


def addresses(route, names):
    def value(match):
        is_key = match[1] == "study" and route.path.startswith("/studies")
        return quote(names.get("key" if is_key else match[1], "1"), safe=":")

    path = re.sub(r"\{(\w+)(:[^{}]*(\{[^{}]*\}[^{}]*)*)?\}", value, route.path)
    wado = "requestType=WADO&studyUID={study}&seriesUID={series}&objectUID={instance}".format(**names)
    own = (wado, f"{wado}&contentType=application/dicom", f"series={names['series']}&image={names['digest']}")
    return [f"{path}?{query}" for query in ((*QUERIES, *own) if route.method == "GET" else ("",))]


def content(reply):
    if reply.headers.get("Content-Type") == "application/zip":
        with zipfile.ZipFile(io.BytesIO(reply.content)) as archive:
            return b"".join(map(archive.read, archive.namelist()))
    return reply.content


@pytest.mark.parametrize("role", ["radiologist", "viewer"])
def test_a_scoped_account_reaches_nothing_else_by_any_route(console, role):
    # The other study is the same patient's by ID, so that pages which list priors or notes would show it.
    own = samples.instance(ReferringPhysicianName="Okafor^Ben", PatientName="Shown")
    other = samples.instance(PatientName="Hidden^Leakmark", StudyDescription="Leakmark", rows=24)
    own_path, other_path = console.store(own), console.store(other)
    console.client("admin").submit(f"{own_path}/notes", text="Own note")
    console.client("admin").submit(f"{other_path}/notes", text="Leakmark")
    console.client("radiologist").submit(f"{other_path}/report", impression="Leakmark", critical="on")
    client = as_account(console, "scoped", role, physicians=["Okafor^Ben"])
    mine, theirs = names_of(console, own), names_of(console, other)
    before, opened = len(console.archive.documents(theirs["key"])), set()
    form = {"csrf": client.csrf, "text": "x", "impression": "x", "about": "patient", "urgent": "1"}

    for route in (route for routes in ROUTES.values() for route in routes if route.path != "/sign-out"):
        for names in (theirs, theirs | {"key": mine["key"], "study": mine["study"]}):
            for address in addresses(route, names):
                reply = client.request(route.method, address, data=None if route.method == "GET" else form)
                seen = content(reply) + reply.headers.get("Location", "").encode()
                assert reply.status_code < 500 and b"Leakmark" not in seen, address
                assert other.PixelData not in seen, address
                assert theirs["study"].encode() not in seen or theirs["study"] in address, address
                is_named = any(name in address.partition("?")[0] for name in map(quote_key, theirs.values()))
                assert not (is_named and reply.status_code < 400) or reply.text in ("", "[]"), address
                if reply.status_code in (403, 404) and "wado" not in address:
                    break
        if route.method == "GET" and client.get(addresses(route, mine)[0]).status_code == 200:
            opened.add(route.path)

    console.archive.try_catch_up_index()
    assert len(console.archive.documents(theirs["key"])) == before
    assert len(opened) > 25, "It does reach its own study."
    assert len(client.get("/dicom-web/studies").json()) == 1
    assert "Leakmark" not in json.dumps(client.get("/api/search").json())


def quote_key(name):
    return quote(name, safe=":")


@pytest.fixture
def pool(tmp_path):
    with serving(tmp_path / "node", "hub", "regional") as console:
        console.client("admin").submit("/pools", name="volunteers")
        pool = SimpleNamespace(console=console, admin=console.client("admin"))
        pool.ana, pool.li = (as_account(console, name, pools=["volunteers"]) for name in ("ana", "li"))
        pool.own = as_account(console, "own", physicians=["Okafor^Ben"])
        stray = samples.instance(PatientName="Stray", ReferringPhysicianName="")
        pool.path = console.store(stray)
        console.store(samples.instance(PatientName="Spoken", ReferringPhysicianName="Okafor^Ben"))
        pool.case = lambda: (settle(console), cases.get(console.archive, console.key(stray)).case)[1]
        assert pool.case().state == "waiting"
        yield pool


def listed(client, **query):
    return set(re.findall("Stray|Spoken", client.text("/reading", **query)))


def test_a_pool_takes_what_no_physicians_reader_has_and_covers_for_one_who_is_away(pool):
    assert (listed(pool.ana), listed(pool.own)) == ({"Stray"}, {"Spoken"})
    pool.own.submit("/account/reader", away="on")
    settle(pool.console)
    assert listed(pool.ana) == {"Stray", "Spoken"}
    pool.own.submit("/account/reader")
    settle(pool.console)
    assert listed(pool.ana) == {"Stray"}


def test_members_claim_release_are_given_and_decline_until_nobody_is_left(pool):
    pool.ana.submit(f"{pool.path}/claim")
    assert "Ana is reading" in pool.li.submit(f"{pool.path}/claim", 400).text
    assert (listed(pool.ana, show="mine"), listed(pool.li, only="unclaimed")) == ({"Stray"}, set())
    pool.ana.submit(f"{pool.path}/release")
    pool.admin.submit(f"{pool.path}/assign", 400, account="own")
    pool.admin.submit(f"{pool.path}/assign", account="li")
    assert (pool.case().state, pool.case().reader.name) == ("reading", "Li")
    pool.li.submit(f"{pool.path}/decline")
    assert (pool.case().state, listed(pool.li), listed(pool.ana)) == ("waiting", set(), {"Stray"})
    pool.ana.submit(f"{pool.path}/claim")
    pool.ana.submit("/account/reader", away="on")
    assert pool.case().state == "unassigned" and "No radiologist has these" in pool.admin.text("/")


def test_a_claim_expires(pool, monkeypatch):
    pool.ana.submit(f"{pool.path}/claim")
    assert pool.case().state == "reading"
    later = case_timers.time.time() + 3 * 3600
    monkeypatch.setattr(case_timers, "time", SimpleNamespace(time=lambda: later))
    assert (pool.case().state, pool.case().expired) == ("waiting", True)
    assert "Claim expired" in pool.li.text("/reading")


def test_sign_and_next_leads_to_the_most_pressing_free_case_and_the_report_names_its_reader(pool):
    console = pool.console
    taken, urgent = (console.store(samples.instance(ReferringPhysicianName="")) for _ in "12")
    for path in (taken, urgent):
        pool.admin.submit(f"{path}/urgent", urgent=1)
    settle(console)
    pool.li.submit(f"{taken}/claim")
    pool.ana.submit("/account/reader", registration="CMP 12345")
    following = pool.ana.submit(f"{pool.path}/report", impression="Normal", next="").headers["Location"]
    assert following == f"{urgent}/report"
    report = pool.ana.submit(following, impression="Normal").headers["Location"]
    assert "Registration number CMP 12345" in pool.admin.text(report)


def test_templates_begin_as_three_and_are_each_readers_own(pool):
    assert all(name in pool.ana.text("/templates") for name in ("Chest X-ray", "Obstetric", "Head CT"))
    pool.ana.submit("/templates", name="Wrist", findings="No fracture of the scaphoid.")
    assert "scaphoid" in pool.ana.get(f"{pool.path}/report").text
    assert "scaphoid" not in pool.li.get(f"{pool.path}/report").text
