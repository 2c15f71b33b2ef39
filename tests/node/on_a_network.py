"""What a tablet sees. test_first_run.py runs this in a network namespace, whose one address is 10.9.0.1."""

import socket
import ssl
import struct

import pytest
import requests

from tests.node.test_first_run import form, offered
from tests.support import wait

ADDRESS, NAME = "10.9.0.1", "sao-joao.local"


def look_up(name):
    """Asks by multicast DNS as a simple resolver does, and returns the answer."""
    labels = b"".join(bytes([len(part)]) + part.encode() for part in name.split("."))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as asker:
        asker.settimeout(1)
        asker.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(ADDRESS))
        asker.sendto(struct.pack(">6H", 1, 0, 1, 0, 0, 0) + labels + b"\0\0\1\0\1", ("224.0.0.251", 5353))
        try:
            return asker.recv(2000)
        except TimeoutError:
            return b""


@pytest.mark.filterwarnings("ignore::urllib3.exceptions.InsecureRequestWarning")
def test_a_tablet(network):
    assert {name for _, name in socket.if_nameindex()} >= {"lan", "far"}, "run this through test_first_run.py"
    node, tablet = offered(network, "--listen", "0.0.0.0"), requests.Session()
    tablet.trust_env, tablet.verify, place = False, False, f"{ADDRESS}:{node.http_port}"
    code = (node.folder / "first-run-code").read_text().strip()
    assert code in tablet.get(f"http://127.0.0.1:{node.http_port}/").text and code not in node.log()
    page = tablet.get(
        f"http://{place}/", headers={"Host": f"localhost:{node.http_port}"}, allow_redirects=False
    )
    assert page.headers["Location"].startswith("https:") and code not in tablet.get(f"http://{place}/").text
    fields = form(tablet, f"https://{place}/")
    assert tablet.post(f"https://{place}/", fields | {"code": "WRONG"}).status_code == 403
    assert (
        tablet.post(f"https://{place}/", fields | {"code": f"{code[:5]} {code[5:]}".lower()}).status_code
        == 204
    )
    wait.until(lambda: "is ready" in node.log())

    assert ADDRESS in tablet.get(f"https://{place}/setup").text
    wait.until(lambda: socket.inet_aton(ADDRESS) in look_up(NAME))
    moved = tablet.get(f"http://{place}/studies?q=a%20b", allow_redirects=False)
    assert (moved.status_code, moved.headers["Location"]) == (308, f"https://{place}/studies?q=a%20b")
    assert tablet.get(f"http://localhost:{node.http_port}/sign-in", allow_redirects=False).status_code == 200

    assert NAME in tablet.get(f"http://{place}/certificate", allow_redirects=False).text
    trusting = ssl.create_default_context(cadata=tablet.get(f"http://{place}/certificate.crt").content)
    trusting.verify_flags |= ssl.VERIFY_X509_STRICT
    trusting.wrap_socket(socket.create_connection((ADDRESS, node.http_port)), server_hostname=NAME).close()
    as_before = ssl.create_default_context(cafile=node.folder / "http.pem")
    as_before.wrap_socket(
        socket.create_connection((ADDRESS, node.http_port)), server_hostname="localhost"
    ).close()
