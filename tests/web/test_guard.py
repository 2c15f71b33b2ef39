"""What holds for every reply on the HTTP port, whoever wrote its handler."""

import contextlib
import http.client
import logging
import re
import socket
import ssl

import pytest
from aiohttp import ClientPayloadError, web
from aiohttp.test_utils import TestClient, TestServer

from edgenode.archive.local_node import LocalNode
from edgenode.model import errors
from edgenode.sync.trust.certificate import new_certificate
from edgenode.web import tls
from edgenode.web.access import Permission
from edgenode.web.app import build_app
from edgenode.web.context import address_of, base_url
from tests.web.console.harness import serving


async def where(request):
    return web.json_response({"base": base_url(request), "address": address_of(request)})


async def fail(request):
    raise getattr(errors, request.query["with"], KeyError)(
        "Quispe" if request.query["with"] == "bug" else "Why."
    )


async def fail_late(request):
    response = web.StreamResponse()
    await response.prepare(request)
    await response.write(b"half")
    raise errors.Corrupt("Why.")


@pytest.fixture
async def client_for(tmp_path):
    async with contextlib.AsyncExitStack() as stack:

        async def make(**settings):
            local = stack.enter_context(
                LocalNode.create(tmp_path, {"node": {"name": "n", "role": "clinic"}, "http": settings})
            )
            routes = [
                web.get("/api/where", where),
                web.get("/api/fail", fail),
                web.get("/api/late", fail_late),
            ]
            app = build_app(local, {Permission.PUBLIC: routes})
            return await stack.enter_async_context(TestClient(TestServer(app)))

        yield make


async def test_errors_become_statuses_and_a_bug_tells_nothing(client_for, caplog):
    client = await client_for()
    statuses = {
        "BadCall": 400,
        "Refused": 403,
        "NotFound": 404,
        "NotHeld": 503,
        "OutOfSpace": 507,
        "Corrupt": 500,
    }
    for name, status in statuses.items():
        reply = await client.get("/api/fail", params={"with": name})
        assert (reply.status, (await reply.json())["error"]) == (status, "Why.")
    reply = await client.get("/api/fail?with=bug")
    assert reply.status == 500 and "KeyError at" in caplog.text
    assert "Quispe" not in await reply.text() + caplog.text


async def test_a_reply_that_fails_half_way_is_cut_and_not_ended(client_for):
    with pytest.raises(ClientPayloadError):
        await (await (await client_for()).get("/api/late")).read()


@pytest.mark.parametrize(
    ("headers", "base"),
    [
        ({"Host": "pacs.example:8042"}, "http://pacs.example:8042"),
        ({"Host": "pacs.example"}, "http://pacs.example:PORT"),
        (
            {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "a.example", "X-Forwarded-Prefix": "/pacs/"},
            "https://a.example/pacs",
        ),
        (
            {"Host": "a.example", "X-Forwarded-Proto": "https", "X-Forwarded-Port": "8443"},
            "https://a.example:8443",
        ),
        ({"Forwarded": 'proto=https;host="[::1]:9"'}, "https://[::1]:9"),
        ({"X-Forwarded-Host": '"><b>', "X-Forwarded-Prefix": "//evil.example"}, "http://127.0.0.1:PORT"),
    ],
)
async def test_the_callers_address_for_us_is_worked_out(client_for, headers, base):
    client = await client_for()
    assert (await (await client.get("/api/where", headers=headers)).json())["base"] == base.replace(
        "PORT", str(client.port)
    )


@pytest.mark.parametrize(("trusted", "address"), [(["127.0.0.1"], "192.0.2.9"), ([], "127.0.0.1")])
async def test_only_a_trusted_proxy_is_believed(client_for, trusted, address):
    headers = {"X-Forwarded-For": "198.51.100.1, 192.0.2.9", "X-Forwarded-Prefix": "/pacs"}
    told = await (await (await client_for(trusted_proxies=trusted)).get("/api/where", headers=headers)).json()
    assert (told["address"], told["base"].endswith("/pacs")) == (address, bool(trusted))


async def test_only_listed_origins_may_call_and_never_with_cookies(client_for):
    client = await client_for(cors_origins=["https://viewer.example"])
    for origin, allowed in (("https://viewer.example", True), ("https://other.example", False)):
        asked = await client.options(
            "/api/where", headers={"Origin": origin, "Access-Control-Request-Method": "GET"}
        )
        assert asked.status == (204 if allowed else 403)
        for reply in (asked, await client.get("/api/where", headers={"Origin": origin})):
            assert reply.headers.get("Access-Control-Allow-Origin") == (origin if allowed else None)
            assert "Access-Control-Allow-Credentials" not in reply.headers


def test_the_console_works_under_a_prefix_that_the_proxy_keeps_or_strips(tmp_path):
    with serving(tmp_path / "node", http={"public_url": "https://a.example/pacs/"}) as console:
        for path in ("/pacs/studies", "/studies"):
            assert console.client().get(path).headers["Location"] == "/pacs/sign-in?next=%2Fstudies"
            page = console.client("admin").get(path).text
            addresses = re.findall(r'(?:href|src|action)="([^"#][^"]*)"', page)
            assert len(addresses) > 20 and all(address.startswith("/pacs/") for address in addresses)
        assert {"Path=/pacs", "Secure"} <= set(
            console.client().get("/pacs/sign-in").headers["Set-Cookie"].split("; ")
        )
        assert console.client().get("/pacs/dicom-web/studies").status_code == 401


def test_the_log_never_quotes_a_request(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "edgenode")
    with serving(tmp_path / "node") as console:
        console.client("viewer").get("/studies?q=Quispe")
        console.client("viewer").get("/studies/x:Quispe")
        for line in (
            b"GET /studies?q=Quispe Rosa HTTP/1.1\r\n\r\n",
            b"GET /studies HTTP/1.1\r\nQuispe\r\n\r\n",
        ):
            with socket.create_connection(("127.0.0.1", int(console.url.rpartition(":")[2]))) as connection:
                connection.sendall(line)
                assert b" 400 " in connection.recv(100)
    assert "GET /studies 200" in caplog.text and "Quispe" not in caplog.text


@pytest.mark.parametrize(
    ("listen", "plain"),
    [
        ("127.0.0.1", True),
        ("::1", True),
        ("localhost", True),
        ("0.0.0.0", False),
        ("192.0.2.1", False),
        ("pacs.example", False),
    ],
)
def test_only_loopback_is_plain(tmp_path, listen, plain):
    with LocalNode.create(tmp_path, {"node": {"name": "n", "role": "clinic", "listen": listen}}) as local:
        assert (tls.server_context(local) is None) == plain


def test_a_running_node_speaks_tls_with_its_certificate_and_says_when_it_cannot(network):
    node = network.node(
        "clinic", start=False, settings={"http": {"certificate": "site.pem", "key": "site.pem"}}
    )
    refused = node.cli("run", check=False)
    assert (
        refused.returncode == 1 and "http.certificate" in refused.stderr and "Traceback" not in refused.stderr
    )
    (node.folder / "site.pem").write_bytes(new_certificate(["127.0.0.1"]))
    node.start()
    context = ssl.create_default_context(cafile=node.folder / "site.pem")
    with contextlib.closing(
        http.client.HTTPSConnection("127.0.0.1", node.http_port, context=context)
    ) as connection:
        connection.request("GET", "/sign-in")
        reply = connection.getresponse()
        assert reply.status == 200 and "Secure" in reply.headers["Set-Cookie"]
