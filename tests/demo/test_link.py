"""Benchmarks lean on the link, so it must never be kinder than it was told to be."""

import contextlib
import socket
import socketserver
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from edgenode.demo.link import Link


class Echo(socketserver.BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError):
            while data := self.request.recv(65536):
                self.request.sendall(data)


@pytest.fixture(scope="module")
def port():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Echo) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


def connect(link):
    return socket.create_connection(("127.0.0.1", link.port), timeout=30)


def echo(link, data):
    with connect(link) as connection:
        connection.sendall(data)
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read()


def test_connections_share_the_rate_and_every_byte_is_counted(port):
    data = bytes(range(256)) * 200
    with Link(port, rate=400_000) as link, ThreadPoolExecutor() as pool:
        start = time.monotonic()
        assert list(pool.map(echo, [link] * 2, [data] * 2)) == [data] * 2
        assert time.monotonic() - start >= 2 * len(data) / 400_000
        assert (link.bytes_up, link.bytes_down, link.connections) == (2 * len(data), 2 * len(data), 2)


def test_a_new_connection_pays_for_its_handshake(port):
    with Link(port, rtt=0.1) as link:
        start = time.monotonic()
        assert echo(link, b"x") == b"x"
        assert time.monotonic() - start >= 0.2


def test_a_cut_resets_idle_connections_too(port):
    with Link(port, cut_every=10_000) as link, connect(link) as idle:
        assert echo(link, b"x") == b"x"
        with pytest.raises(OSError):
            echo(link, bytes(20_000))
        with pytest.raises(ConnectionResetError):
            idle.recv(1)
        assert link.cuts == 1
        assert echo(link, b"x") == b"x"


def test_down_resets_and_a_stall_says_nothing(port):
    with Link(port) as link:
        link.down()
        with pytest.raises(OSError):
            echo(link, b"x")
        link.up()
        link.stall()
        with connect(link) as connection:
            connection.sendall(b"x")
            connection.settimeout(0.1)
            with pytest.raises(TimeoutError):
                connection.recv(1)
            link.up()
            connection.settimeout(30)
            assert connection.recv(1) == b"x"


def test_damage_flips_one_bit(port):
    with Link(port) as link:
        link.damage()
        assert int.from_bytes(echo(link, bytes(1000))).bit_count() == 1
