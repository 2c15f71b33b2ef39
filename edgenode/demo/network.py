"""Runs the demo's five nodes as real processes on this machine, with a bad link from the clinic."""

import asyncio
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.project import projects
from edgenode.deid.project.policy import Policy
from edgenode.demo.link import Link
from edgenode.model.canonical import Json
from edgenode.model.errors import Unavailable
from edgenode.sync.trust.invitations import invite
from edgenode.sync.trust.join import join
from edgenode.sync.trust.peers import Scope
from edgenode.web import accounts

PHYSICIAN = "Nunez^Ana"
PROJECT = "demo"
LINK_RATE = 400_000
LINK_RTT = 0.2
CUT_EVERY = 500_000

# Each node is named for its role, and each account for its own.
_ACCOUNTS = {
    "clinic": ("admin", "clerk"),
    "regional": ("admin", "coordinator"),
    "national": ("admin",),
    "reader": ("admin", "radiologist"),
    "research": ("admin", "coordinator"),
}
_START_SECONDS = 120
_STOP_SECONDS = 15


@dataclass(frozen=True)
class DemoNode:
    """One node of the demo."""

    name: str
    local: LocalNode
    aet: str
    dicom_port: int
    sync_port: int
    url: str
    logins: dict[str, str]
    """Passwords by user."""
    log: Path


@dataclass(frozen=True)
class Network:
    """Creates, links, starts and stops the demo's nodes."""

    nodes: dict[str, DemoNode]
    link: Link
    """Between the clinic and the regional hub."""


@contextmanager
def running(folder: Path) -> Iterator[Network]:
    with ExitStack() as stack:
        ports = iter(_free_ports(4 * len(_ACCOUNTS)))
        nodes = {name: _create(folder, name, *(next(ports) for _ in range(4))) for name in _ACCOUNTS}
        for node in nodes.values():
            stack.enter_context(node.local)
        processes = {name: _start(node) for name, node in nodes.items()}
        stack.callback(_stop, list(processes.values()))
        for name, process in processes.items():
            _wait_until_ready(nodes[name], process)

        clinic, regional, national, reader, research = nodes.values()
        link = stack.enter_context(
            Link(regional.sync_port, rate=LINK_RATE, rtt=LINK_RTT, cut_every=CUT_EVERY)
        )
        projects.create(regional.local, PROJECT, policy=Policy(at_once=True), by=Actor("demo", "cli"))
        _link(regional, national, Scope())
        _link(clinic, regional, Scope(), link.address)
        _link(reader, regional, Scope([PHYSICIAN]))
        _link(research, regional, Scope(project=PROJECT))
        yield Network(nodes, link)


def _create(
    folder: Path, name: str, dicom_port: int, http_port: int, sync_port: int, hl7_port: int
) -> DemoNode:
    settings: dict[str, Json] = {
        "node": {"name": name, "role": name},
        "dicom": {"aet": name.upper(), "port": dicom_port},
        "http": {"port": http_port},
        "sync": {"port": sync_port},
        "hl7": {"port": hl7_port if name == "clinic" else 0},
    }
    local = LocalNode.create(folder / name, settings)
    logins = {role: accounts.new_password() for role in _ACCOUNTS[name]}
    for role, password in logins.items():
        accounts.add_user(local.private, role, role, password, f"Demo {role}")
    url = f"http://127.0.0.1:{http_port}"
    return DemoNode(name, local, name.upper(), dicom_port, sync_port, url, logins, folder / f"{name}.log")


def command(node: DemoNode, *arguments: str) -> list[str]:
    return [sys.executable, "-m", "edgenode", "--dir", str(node.local.folder), *arguments]


def _start(node: DemoNode) -> subprocess.Popen[bytes]:
    with node.log.open("wb") as log:
        return subprocess.Popen(command(node, "run"), stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def _wait_until_ready(node: DemoNode, process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while "is ready" not in (log := node.log.read_text()):
        if process.poll() is not None or time.monotonic() > deadline:
            raise Unavailable(f"The {node.name} node did not start:\n{log}")
        time.sleep(0.05)


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()


def _link(child: DemoNode, parent: DemoNode, scope: Scope, via: str = "") -> None:
    asyncio.run(join(child.local, invite(parent.local, child.name, scope), Scope(), via))


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]
