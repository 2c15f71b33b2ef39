"""Walks every route as each role and as nobody, against a statement of who may that is not the table."""

import re

import pytest

from edgenode.web import accounts
from edgenode.web.access import ROLES
from edgenode.web.routes import ROUTES
from tests.web.console.harness import serving, words

EVERYONE = {"nobody", *ROLES}
CLINICAL = {"admin", "clerk", "radiologist", "viewer"}
STORING = CLINICAL - {"viewer"}
REVIEWING = {"admin", "radiologist"}
RESEARCHING = {"coordinator", "keyholder", *REVIEWING}
# The first pattern that matches says who is let in. A new kind of route must be given a line here.
WHO_MAY = {
    r"(GET|POST) /(static/x|sign-in|sign-out|language|healthz|share/x/x|certificate.*)": EVERYONE,
    r"GET /(account|metrics|status|fleet.*|)|POST /account/password": set(ROLES),
    r"\w+ /(accounts|pools|alerts|tokens|links|invitations|audit|devices|verification|api/sql)\b.*": {
        "admin"
    },
    r"POST /(research|research-consent|research/x|research/x/reidentify|studies/x/(erase|assign))": {"admin"},
    r"\w+ /(changes|lost|setup|settings|diagnostics|drives.*|retention.*|studies/x/(hold|erase-patient))": {
        "admin"
    },
    r"POST /research/x/(policy|open)": {"admin"},
    r"POST /(research-proposals|research/x/require/x)": {"admin", "coordinator"},
    r"GET /(research|research-copies|research/x)": RESEARCHING,
    r"\w+ /research-exports.*": RESEARCHING,
    r"\w+ /research/x/(cohort|subjects|enrol|opt-out|merge|split|sign-off.*)": {"admin", "coordinator"},
    r"POST /research/x/key-table": {"admin", "keyholder"},
    r"\w+ /research/x/.+": REVIEWING,
    r"\w+ /(studies/x/(report|draft|confirm|claim|release|decline)|templates|account/reader)": {
        "radiologist"
    },
    r"\w+ (/corrections.*|/studies/x/(corrections|merge|retract|restore|need|order|refer|same-patient))": {
        "admin",
        "clerk",
    },
    r"GET /(studies/(upload|photos|x/copy.*)|orders.*)": STORING,
    r"\w+ /records.*": {"admin"},
    r"POST /studies/x/(acknowledge|accept)": CLINICAL,
    r"GET /(studies|cases|reading|search|reports|dicom-web|wado|ohif|api|fhir)\b.*": CLINICAL,
    r"GET /(IHEInvokeImageDisplay|dcm4chee-arc/.*)|POST /fhir/x/_search": CLINICAL,
    r"(POST|DELETE) /(studies|orders|dicom-web|api/orders)\b.*": STORING,
}
_VARIABLE = re.compile(r"\{[^{}]*(\{[^{}]*\}[^{}]*)*\}")
# Signing out comes last, since it ends the walker's session.
ALL = sorted(
    {(route.method, _VARIABLE.sub("x", route.path)) for routes in ROUTES.values() for route in routes},
    key=lambda route: (route[1] == "/sign-out", route),
)


def who_may(method, path):
    return next(roles for pattern, roles in WHO_MAY.items() if re.fullmatch(pattern, f"{method} {path}"))


def call(client, method, path, **headers):
    """Names nothing that exists, so those who are let in change nothing."""
    return client.request(method, re.sub("^/studies/x", "/studies/x:x", path), headers=headers)


def was_turned_away(reply):
    to_sign_in = reply.status_code == 303 and reply.request.method == "GET"
    to_sign_in = to_sign_in and reply.headers["Location"].startswith("/sign-in")
    return to_sign_in or reply.status_code == 401 or "Your role does not allow this" in reply.text


def walk(client, role, **headers):
    assert len(ALL) > 90
    for method, path in ALL:
        reply = call(client, method, path, **headers)
        assert reply.status_code < 500, (method, path, words(reply))
        assert was_turned_away(reply) == (role not in who_may(method, path)), (
            method,
            path,
            reply.status_code,
        )
        assert "default-src" in reply.headers["Content-Security-Policy"]
        assert reply.headers["X-Content-Type-Options"] == "nosniff"


@pytest.mark.parametrize("role", ROLES)
def test_an_account_reaches_exactly_the_routes_of_its_role(console, role):
    client = console.client(role)
    walk(client, role, **{"X-CSRF-Token": client.csrf})


@pytest.mark.parametrize("role", ["viewer", "monitor"])
def test_a_token_reaches_exactly_the_routes_of_its_role(console, role):
    token = accounts.create_token(console.local.private, f"walk-{role}", role)
    walk(console.client(), role, Authorization=f"Bearer {token}")


def test_nobody_reaches_only_the_public_routes(console):
    walk(console.client(), "nobody")
    for forged in ({"Authorization": "Bearer ent_wrong"}, {"Cookie": f"{console.cookie}=x"}):
        assert all(
            was_turned_away(call(console.client(), "GET", path, **forged)) for path in ("/", "/api/search")
        )


def test_head_is_guarded_like_get(console):
    client = console.client("coordinator")
    for path in (
        path for method, path in ALL if method == "GET" and "coordinator" not in who_may(method, path)
    ):
        assert call(client, "HEAD", path).status_code in (403, 405), path


def test_every_change_by_cookie_needs_the_sessions_own_token_and_our_own_origin(console):
    clients = {role: console.client(role) for role in ("admin", "radiologist")}
    other = console.client("admin").csrf
    for method, path in (route for route in ALL if route[0] != "GET"):
        client = clients["admin" if "admin" in who_may(method, path) else "radiologist"]
        for headers in (
            {},
            {"X-CSRF-Token": other},
            {"X-CSRF-Token": client.csrf, "Sec-Fetch-Site": "same-site"},
        ):
            reply = call(client, method, path, **headers)
            assert reply.status_code == 403 and "came from another site" in reply.text, (path, headers)


def test_a_coordinator_sees_studies_only_on_a_research_node(console, tmp_path):
    assert console.client("coordinator").get("/studies").status_code == 403
    with serving(tmp_path / "node", "lab", "research") as lab:
        assert "No studies yet" in lab.client("coordinator").text("/studies")
