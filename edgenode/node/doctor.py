"""Checks what a node needs from its surroundings, and says what to do about each thing that is wrong."""

import asyncio
import os
import shutil
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from edgenode.admin.storage_status import storage_status
from edgenode.archive.local_node import LocalNode
from edgenode.model.amounts import duration_text, size_text
from edgenode.model.errors import EdgenodeError
from edgenode.model.sockets import bound, socket_trouble
from edgenode.runtime.run_lock import is_running
from edgenode.settings.cache import CacheSettings
from edgenode.settings.dicom import DicomSettings
from edgenode.settings.http import HttpSettings
from edgenode.settings.link import LinkSettings
from edgenode.settings.node import NodeSettings
from edgenode.settings.sync import SyncSettings
from edgenode.storage.durable import fsync
from edgenode.sync import status, tcp
from edgenode.sync.client import Client
from edgenode.sync.messages import Clock
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import COUCHDB_CLIENT, Peer
from edgenode.web.local_name import is_loopback

_EARLIEST_YEAR = 2026
_CLOCK_SLACK_SECONDS = 300
_LOW_DISK_SHARE = 0.05
_CONNECT_SECONDS = 3
_LOAD_BBR = (
    "As root, run `modprobe tcp_bbr`, add the line tcp_bbr to /etc/modules-load.d/edgenode.conf, and "
    "restart the node. If it is loaded already, check net.ipv4.tcp_allowed_congestion_control, and "
    "`congctl` in `ip route`."
)
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class Finding:
    check: str
    verdict: Literal["ok", "warning", "failed"]
    words: str


def examine(local: LocalNode) -> Iterator[Finding]:
    running = is_running(local.folder)
    if running:
        yield Finding("node", "ok", "It is running.")
    else:
        yield Finding("node", "warning", "It is not running. Start its service, or `edgenode run`.")
    yield from _ports(local, running)
    yield _disk(local)
    yield _clock()
    yield _store(local)
    if not shutil.which("jpegtran"):
        words = "Some photos are stored several times larger without jpegtran. Install libjpeg-turbo-progs."
        yield Finding("photos", "warning", words)
    for parent in peers.parents(local):
        yield from asyncio.run(_parent(local, parent))
    links = status.links(local)
    if any(link.side == "child" and not link.revoked for link in links):
        yield _congestion_control("tcp", has_bbr=tcp.is_bbr_permitted())
    for link in links:
        if link.side == "child" and running and not link.revoked and link.role != COUCHDB_CLIENT:
            quiet = f"It is not connected (last heard: {link.last_contact or 'never'}). Run doctor there."
            yield Finding(
                f"link {link.name}", "ok" if link.up else "warning", "It is connected." if link.up else quiet
            )
        for words in (*link.problems, *(f"{count} refused: {why}" for why, count in link.refused.items())):
            yield Finding(f"link {link.name}", "warning", words)
    for alarm in local.alarms.all():
        yield Finding("alarm", "failed", str(alarm.message))


def _ports(local: LocalNode, running: bool) -> Iterator[Finding]:
    config, host = local.config, local.config.get(NodeSettings).listen
    for section in (config.get(DicomSettings), config.get(HttpSettings), config.get(SyncSettings)):
        key, address = f"{section.table}.port", f"{host}:{section.port}"
        try:
            if running:
                socket.create_connection(
                    (_ANY_ADDRESS.get(host, host), section.port), _CONNECT_SECONDS
                ).close()
            else:
                bound(host, section.port).close()
            yield Finding(key, "ok", f"{address} {'answers' if running else 'is free'}.")
        except OSError as error:
            remedy = "Restart the node" if running else f"Stop what uses it, or change {key} or node.listen"
            yield Finding(key, "failed", f"{address}: {socket_trouble(error)}. {remedy}.")
    if is_loopback(host):
        yield Finding(
            "node.listen", "warning", 'Only this machine can connect. For others, set it to "0.0.0.0".'
        )


def _disk(local: LocalNode) -> Finding:
    try:
        with local.archive.scratch() as first, local.archive.scratch() as second:
            first.write_bytes(b"edgenode")
            fsync(first)
            os.link(first, second)
    except OSError as error:
        remedy = "The folder needs free space, on a local Linux file system, and must belong to this user."
        return Finding("disk", "failed", f"A test file could not be stored: {error.strerror}. {remedy}")
    usage = shutil.disk_usage(local.folder)
    free = f"{size_text(usage.free)} of {size_text(usage.total)} are free."
    if usage.free < local.config.get(CacheSettings).min_free_gb * 1e9:
        return Finding("disk", "failed", f"{free} That is under cache.min_free_gb. Free some space.")
    if usage.free < _LOW_DISK_SHARE * usage.total:
        return Finding("disk", "warning", f"{free} Add space, or set cache.max_gb.")
    return Finding("disk", "ok", free)


def _clock() -> Finding:
    now = datetime.now(UTC)
    if now.year < _EARLIEST_YEAR:
        remedy = "Sync works regardless, but reports and the audit trail get wrong dates. Set the clock."
        return Finding("clock", "warning", f"It reads {now:%Y-%m-%d}. {remedy}")
    return Finding("clock", "ok", f"It reads {now:%Y-%m-%d %H:%M} UTC.")


def _store(local: LocalNode) -> Finding:
    storage = storage_status(local)
    check = "couchdb" if storage["backend"] == "couchdb" else "store"
    try:
        local.archive.blobs.present(["0" * 64])
        local.archive.catalog.get(["doctor:doctor:doctor"])
    except EdgenodeError as error:
        return Finding(check, "failed", str(error))
    return Finding(check, "ok", f"{storage.get('couchdb', 'The embedded store')} answers.")


def _congestion_control(check: str, *, has_bbr: bool) -> Finding:
    if has_bbr:
        return Finding(check, "ok", "Links use BBR, and slow down when other programs need the line.")
    return Finding(
        check,
        "warning",
        "BBR is not available. Where packets are lost, links open more connections instead, which is slower "
        f"and harder on calls and browsing. {_LOAD_BBR}",
    )


def _transport(local: LocalNode, check: str, connection: tcp.Connection) -> Finding:
    """Says whether this node can see the line's losses and queue, and what would help if it cannot."""
    has_proxy = bool(local.config.get(SyncSettings).proxy)
    if not (has_proxy or connection.is_local or connection.state() is None):
        return _congestion_control(check, has_bbr=connection.has_bbr)
    is_capped = bool(local.config.get(LinkSettings).max_kbit_per_second)
    return Finding(
        check,
        "warning" if has_proxy and not is_capped else "ok",
        "Behind a proxy or tunnel, the node cannot see the line. If transfers slow calls or browsing down, "
        "set link.max_kbit_per_second to 90% of the line's speed. If packets are lost, set "
        "link.connections to 8.",
    )


async def _parent(local: LocalNode, parent: Peer) -> list[Finding]:
    check = f"link {parent.name}"
    try:
        async with Client(local, parent) as client:
            clock = await client.call("GET", "/v1/clock", Clock)
            transport = _transport(local, f"tcp to {parent.name}", client.newest_connection)
    except EdgenodeError as error:
        return [Finding(check, "failed", str(error))]
    findings = [Finding(check, "ok", f"{parent.address} has the right certificate, and knows this node.")]
    findings.append(transport)
    if clock.time and (gap := abs(clock.time - datetime.now(UTC).timestamp())) > _CLOCK_SLACK_SECONDS:
        words = f"It differs from that of {parent.name} by {duration_text(gap)}. Set whichever is wrong."
        findings.append(Finding("clock", "warning", words))
    return findings
