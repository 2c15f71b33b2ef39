"""A node and an Orthanc with the same content, and one plain HTTP client for both."""

import contextlib
import http.client
import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from benchmarks.common import timed
from tests.support.nodes import Network
from tests.support.orthanc import Orthanc
from tests.web.dicomweb.caller import RELATED, related

_FILES_PER_REQUEST = 100
_MAX_REPLY_BYTES = 100 << 20


class Server(NamedTuple):
    port: int
    token: str

    @contextlib.contextmanager
    def request(self, path, accept, body=None):
        headers = {"Authorization": f"Bearer {self.token}", "Accept": accept}
        headers |= {"Content-Type": RELATED} if body else {}
        with contextlib.closing(
            http.client.HTTPConnection("127.0.0.1", self.port, timeout=600)
        ) as connection:
            connection.request("POST" if body else "GET", "/dicom-web" + path, body, headers)
            reply = connection.getresponse()
            assert reply.status == 200, reply.read()
            yield reply

    def get(self, path, accept):
        with self.request(path, accept) as reply:
            return reply.read()

    def store(self, files):
        def send(start):
            with self.request(
                "/studies", "*/*", related(*files[start : start + _FILES_PER_REQUEST])
            ) as reply:
                reply.read()

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(send, range(0, len(files), _FILES_PER_REQUEST)))


@contextlib.contextmanager
def peers(scratch):
    """The node's process, and both servers. The node has its default settings."""
    with Network(scratch) as network, Orthanc(scratch / "orthanc", dicom=False) as orthanc:
        node = network.node("node")
        yield node, Server(node.http_port, node.token()), Server(orthanc.http_port, "")


def race(servers, path, accept, check, rounds=5):
    """Each server's median seconds for the whole reply, taking turns. `check` sees every reply."""
    # Allocating the reply would cost this client as much as the servers' work.
    buffer = bytearray(b"x") * _MAX_REPLY_BYTES
    seconds = {server: [] for server in servers}
    for _ in range(rounds):
        for server in servers:
            with timed() as elapsed, server.request(path, accept) as reply:
                size = reply.readinto(buffer)
            assert size < len(buffer)
            check(buffer[:size])
            seconds[server].append(elapsed.seconds)
    return [statistics.median(times) for times in seconds.values()]
