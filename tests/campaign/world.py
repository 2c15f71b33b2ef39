"""The five nodes of a campaign, the links between them, and the machines that they run on."""

import asyncio
import contextlib
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import EdgenodeError
from edgenode.sync.lifecycle import links
from edgenode.sync.trust import invitations, join, peers
from tests.support import needs, wait

CLINICS = ("clinic-a", "clinic-b")
HUBS = ("regional", "national")
READER = "reader"
READ_PHYSICIAN, OTHER_PHYSICIAN = "Nunez^Ana", "Okafor^Chidi"
ROLES = {"clinic-a": "clinic", "clinic-b": "clinic", **{name: name for name in (*HUBS, READER)}}
PARENTS = {"clinic-a": "regional", "clinic-b": "regional", READER: "regional", "regional": "national"}
EVICTING_CLINIC = "clinic-a"
CACHE_BYTES = 600_000


class World:
    """`flaws` are those of `flawed.py` to run the nodes with."""

    def __init__(self, network, *, couchdb, scrub_seconds, flaws=()):
        self.folder = network.folder
        self.parents = dict(PARENTS)
        """As they are meant to be now."""
        self.may_be_unlinked = False
        self._machines = {name: {"full": False, "offset": 0} for name in ROLES}
        library = self.folder / "machine.so"
        source = Path(__file__).with_name("machine.c")
        subprocess.run(
            [needs.program("cc", "gcc"), "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True
        )
        url = network.couchdb_url() if couchdb else False

        def make(name):
            settings = {
                "scrub": {"every_days": scrub_seconds / 86400, "megabytes_per_second": 50},
                "packing": {"keep_raw_seconds": 2},
            }
            if name == EVICTING_CLINIC:
                settings["cache"] = {"max_gb": CACHE_BYTES / 1e9, "receipts": len(HUBS)}
            node = network.node(name, ROLES[name], start=False, couchdb=url, settings=settings)
            self._control(name).write_bytes(bytes(16))
            node.env = {
                "LD_PRELOAD": str(library),
                "FAULT_CONTROL": str(self._control(name)),
                "FAULT_FOLDER": f"{node.folder}/",
            }
            if flaws:
                node.program = [sys.executable, "-m", "tests.campaign.flawed", ",".join(flaws)]
            return node.start()

        def link(child):
            scope = ("--physician", READ_PHYSICIAN) if child == READER else ()
            self.nodes[child].join(self.nodes[PARENTS[child]], *scope, via=self.links[child])

        with ThreadPoolExecutor() as pool:
            self.nodes = dict(zip(ROLES, pool.map(make, ROLES), strict=True))
            self.links = {
                child: network.link(self.nodes[parent], rate=2e6, rtt=0.02)
                for child, parent in PARENTS.items()
            }
            list(pool.map(link, PARENTS))

    def local(self, name):
        """Opens the node's folder as any command does."""
        return LocalNode(self.nodes[name].folder)

    def relink(self):
        """Does what administrators do after a replacement, a restore or a move.

        Returns what is still unlinked.
        """
        return [child for child in PARENTS if not self._is_linked(child)] if self.may_be_unlinked else []

    def _is_linked(self, child):
        parent = self.parents[child]
        via = self.links[child].address if parent == PARENTS[child] else ""
        with (
            contextlib.suppress(EdgenodeError, TimeoutError),
            self.local(child) as ours,
            self.local(parent) as theirs,
        ):
            current = {peer.name: peer for peer in peers.parents(ours) if not peer.leaving}
            known = parent in current and peers.with_credential(theirs, current[parent].credential)
            if known and not known.revoked:
                return True
            if self.nodes[parent].is_ready():
                invitation = invitations.invite(
                    theirs, child, peers.Scope([READ_PHYSICIAN] * (child == READER))
                )
                if former := current.keys() - {parent}:
                    linking = links.move(ours, former.pop(), invitation, via)
                else:
                    linking = join.join(ours, invitation, peers.Scope(), via)
                asyncio.run(asyncio.wait_for(linking, 2))
        return False

    def set_machine(self, name, **changes):
        machine = self._machines[name] = self._machines[name] | changes
        with self._control(name).open("r+b") as file:
            file.write(struct.pack("qq", machine["full"], machine["offset"]))

    def power_off(self, name):
        """Kills the node and its workers, so that nothing writes to its folder."""
        node, workers = self.nodes[name], []
        with contextlib.suppress(psutil.Error):
            workers = psutil.Process(node.process.pid).children(recursive=True) if node.running else []
        node.kill()
        for worker in workers:
            with contextlib.suppress(psutil.Error):
                worker.kill()
        wait.until(lambda: not any(map(_is_alive, workers)), "the workers have ended")

    def _control(self, name):
        return self.folder / f"{name}.machine"


def _is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
