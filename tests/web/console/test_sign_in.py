import re
import time

import pytest

from edgenode.runtime import audit
from edgenode.web import accounts
from edgenode.web.throttle import MAX_WAIT_SECONDS, Throttle
from tests.web.console.harness import PASSWORD, serving, words


@pytest.fixture
def user(console, request):
    return accounts.add_user(console.local.private, request.node.name[5:40], "viewer", PASSWORD).name


def test_a_new_node_has_no_account_and_says_how_to_make_one(tmp_path):
    with serving(tmp_path / "node") as fresh:
        assert "edgenode user add" in fresh.client().text("/sign-in")
        assert fresh.client().sign_in("admin", "admin").status_code == 403


def test_signing_in_starts_a_new_session_and_signing_out_ends_it(console, user):
    client = console.client()
    client.get("/sign-in")
    before = client.cookies[console.cookie]
    reply = client.sign_in(f"{user.capitalize()} ", PASSWORD)
    secret = client.cookies[console.cookie]
    assert secret != before
    assert {"HttpOnly", "SameSite=Lax"} <= set(reply.headers["Set-Cookie"].split("; "))
    client.submit("/sign-out")
    assert console.client().get("/account", cookies={console.cookie: secret}).status_code == 303
    stored = b"".join(path.read_bytes() for path in console.local.folder.glob("private.sqlite*"))
    assert secret.encode() not in stored and PASSWORD.encode() not in stored


def test_guessing_is_throttled_for_one_address_and_audited(console, user):
    client = console.client()
    assert [client.sign_in(user, f"guess {n}").status_code for n in range(5)] == [403] * 5
    reply = client.sign_in(user, PASSWORD)
    assert reply.status_code == 429 and int(reply.headers["Retry-After"]) > 0
    assert len(audit.search(console.local.private, audit.Filter(user, "sign-in-failed"), limit=9)) == 5
    elsewhere = console.client()
    elsewhere.headers["X-Forwarded-For"] = "192.0.2.7"
    assert elsewhere.sign_in(user, PASSWORD).status_code == 303


def test_waits_double_up_to_a_limit_and_cover_many_names_or_many_addresses():
    now = [0.0]
    throttle, waits = Throttle(lambda: now[0]), []
    for _ in range(20):
        if wait := throttle.admit("ana", "a"):
            waits.append(wait)
            now[0] += wait
            assert not throttle.admit("ana", "a")
    assert waits[:3] == [15, 30, 60] and max(waits) == MAX_WAIT_SECONDS
    assert sum(not throttle.admit(f"name{n}", "b") for n in range(99)) == 30
    assert sum(not throttle.admit("luis", f"address{n}") for n in range(99)) == 50


def test_a_whole_office_can_sign_in_from_one_address():
    throttle = Throttle(lambda: 0)
    for number in range(200):
        assert not throttle.admit(f"name{number % 3}", "a")
        throttle.succeeded(f"name{number % 3}", "a")


def test_a_password_typed_as_the_name_stays_out_of_the_trail(console):
    console.client().sign_in("my-secret-password", "")
    assert audit.search(console.local.private, audit.Filter("unknown account"), limit=1)
    assert not audit.search(console.local.private, audit.Filter("my-secret"), limit=1)


@pytest.mark.parametrize(
    "target", ["//example.org", "/\\example.org", "https://example.org", "/\t/a", "/a\r\nX: y"]
)
def test_signing_in_leads_only_to_our_own_pages(console, target):
    client = console.client("viewer")
    assert client.get("/sign-in", params={"next": target}).headers["Location"] == "/"
    assert client.get("/sign-in", params={"next": "/studies?q=a"}).headers["Location"] == "/studies?q=a"


def test_an_idle_session_ends_though_its_page_refreshes_itself(console):
    idle, busy = console.client("viewer"), console.client("viewer")

    def pass_minutes(minutes):
        console.local.private.execute("UPDATE sessions SET seen = seen - ?", (minutes * 60,))

    pass_minutes(40)
    assert (
        idle.get("/account", headers={"X-Background": "1"}).status_code
        == busy.get("/account").status_code
        == 200
    )
    pass_minutes(40)
    assert (idle.get("/account").status_code, busy.get("/account").status_code) == (303, 200)
    console.local.private.execute("UPDATE sessions SET began = ?", (time.time() - 13 * 3600,))
    assert busy.get("/account").status_code == 303


def test_changing_a_password_needs_the_old_one_and_ends_other_sessions(console, user):
    client, other = console.client(), accounts.start_session(console.local.private, user)
    client.sign_in(user, PASSWORD)
    new = "cuatro palabras más largas"
    assert "is wrong" in words(client.submit("/account/password", 400, old="no", new=new, again=new))
    assert "10 to 256" in words(
        client.submit("/account/password", 400, old=PASSWORD, new="short", again="short")
    )
    client.submit("/account/password", old=PASSWORD, new=new, again=new)
    assert "Your password is changed" in client.text("/account")
    assert accounts.session_user(console.local.private, other, 3600) is None
    assert accounts.check_password(console.local.private, user, new.replace("á", "a\u0301"))


def test_an_administrator_adds_changes_and_disables_an_account(console):
    admin, client = console.client("admin"), console.client()
    shown = admin.submit("/accounts", 200, name="José", role="viewer", full_name="José Flores")
    assert client.sign_in("josé", re.search(r'class="secret">(.*?)<', shown.text)[1]).status_code == 303
    assert client.get("/orders").status_code == 403
    admin.submit("/accounts/josé", role="clerk", full_name="José Flores", enabled="on")
    assert client.get("/orders").status_code == 200
    admin.submit("/accounts/josé", role="clerk", full_name="José Flores")
    assert client.get("/orders").status_code == 303
    assert "last administrator" in words(admin.submit("/accounts/admin", 400, role="viewer", enabled="on"))


def test_a_token_made_in_the_console_works_until_it_is_revoked(console):
    admin = console.client("admin")
    token = re.search(r'class="secret">(.*?)<', admin.submit("/tokens", 200, name="ris", role="viewer").text)[
        1
    ]
    program = console.client()
    program.headers["Authorization"] = f"Bearer {token}"
    assert program.get("/dicom-web/studies").ok
    admin.submit("/tokens/ris/revoke")
    reply = program.get("/dicom-web/studies")
    assert reply.status_code == 401 and reply.headers["WWW-Authenticate"].startswith("Bearer")
