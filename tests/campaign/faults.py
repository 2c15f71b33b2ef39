"""The faults. Each returns how to end it, or None if it needs no ending, or raises `NotNow`.

No program can bring back what a fault destroys every copy of. So a fault at a hub strikes only what has a
copy elsewhere, and after one at a clinic the modality sends again just those instances that had none.
"""

import secrets
import shutil
import time
import tomllib
from collections import defaultdict

from edgenode.clinical import corrections
from edgenode.model.errors import EdgenodeError
from tests.campaign.world import CLINICS, HUBS, PARENTS, READER
from tests.support import harm

_DAY = 86400


class NotNow(Exception):
    pass


class Faults:
    def __init__(self, world, workload, chance):
        self.world, self.workload, self.chance = world, workload, chance
        self.sent_again = 0
        self._old_copies, self._backed_up = {}, set()
        self._harmed = defaultdict(set)
        """By node, the digests that a fault has ever destroyed there."""

    def kill(self, name):
        node = self.world.nodes[name]
        if self.chance.random() < 0.5 and name in self._old_copies:
            node.kill()
        else:
            self.world.power_off(name)
            self._keep_old_copy(name)
        return lambda: node.start(ready=False)

    def cut(self, link):
        self.world.links[link].cut()

    def down(self, link):
        self.world.links[link].down()
        return self.world.links[link].up

    def stall(self, link):
        self.world.links[link].stall()
        return self.world.links[link].up

    def damaged_bytes(self, link):
        self.world.links[link].damage(self.chance.randint(1, 3))

    def full_disk(self, name):
        self.world.set_machine(name, full=True)
        return lambda: self.world.set_machine(name, full=False)

    def clock_jump(self, name):
        to_1970 = 3600 - int(time.time())
        offset = self.chance.choice([to_1970, -400 * _DAY, -3600, 0, 3600, 400 * _DAY])
        self.world.set_machine(name, offset=offset)

    def flipped_bit(self, name):
        with self.world.local(name) as local:
            held = sorted(self._held(local))
            if not held or self._without_survivor(name, {digest := self.chance.choice(held)}):
                raise NotNow
            self._harmed[name].add(digest)
            if not harm.flip_object(local.archive, digest, self.chance.random()):
                raise NotNow

    def damaged_index(self, name):
        self.world.power_off(name)
        table = self.chance.choice([None, "documents", "objects", "studies", "entries", "holders"])
        harm.wreck_page(self.world.nodes[name].folder / "index.sqlite", table)
        return lambda: self.world.nodes[name].start(ready=False)

    def old_copy(self, name):
        """Puts the folder back to what it was at an earlier kill."""
        if name not in self._old_copies:
            raise NotNow
        return self._lose_folder(name, lambda node: shutil.copytree(self._old_copies[name], node.folder))

    def restore(self, name):
        """Restores the node from the backup that an earlier call made."""
        backup = self.world.folder / f"{name}-backup"
        if name not in self._backed_up:
            if self.world.nodes[name].cli("backup", backup, check=False).returncode == 0:
                self._backed_up.add(name)
            raise NotNow

        def restore(node):
            if node.cli("restore", backup, *self._new_databases(node), check=False).returncode:
                raise NotNow

        return self._lose_folder(name, restore)

    def replacement(self, name):
        """Puts a new, empty machine in the node's place, under its name."""

        def install(node):
            settings = tomllib.loads(
                node.folder.with_name(f"{name}-present").joinpath("edgenode.toml").read_text()
            )
            ports = (
                "--dicom-port",
                node.dicom_port,
                "--http-port",
                node.http_port,
                "--sync-port",
                node.sync_port,
            )
            command = "init", "--name", name, "--role", node.role, "--aet", node.aet, *ports
            if node.cli(*command, *self._new_databases(node), check=False).returncode:
                raise NotNow
            for table in ("scrub", "packing", "cache"):
                node.configure(table, **settings[table])

        end = self._lose_folder(name, install)
        self._old_copies.pop(name, None)
        self._backed_up.discard(name)
        shutil.rmtree(self.world.folder / f"{name}-backup", ignore_errors=True)
        return end

    def move(self, link):
        """Moves a clinic to the national hub, and then back."""
        if link not in CLINICS:
            raise NotNow
        self.world.parents[link], self.world.may_be_unlinked = "national", True
        self.world.relink()
        return lambda: self.world.parents.update({link: PARENTS[link]})

    def _new_databases(self, node):
        return ("--couchdb", node.couchdb + secrets.token_hex(2)) if node.couchdb else ()

    def _lose_folder(self, name, refill):
        node = self.world.nodes[name]
        self.world.power_off(name)
        present = node.folder.with_name(f"{name}-present")
        try:
            with self.world.local(name) as local:
                had = self._held(local)
            node.folder.rename(present)
            refill(node)
            with self.world.local(name) as local:
                lost = had - {d for d in self._held(local) if self._is_intact(local, name, d)}
                kept = {change.id for change in corrections.history(local.archive)}
            doomed = self._without_survivor(name, lost)
            if doomed and name in HUBS:
                raise NotNow
        except (NotNow, EdgenodeError):
            if present.exists():
                shutil.rmtree(node.folder, ignore_errors=True)
                present.rename(node.folder)
            node.start(ready=False)
            raise NotNow from None
        shutil.rmtree(present)
        self._harmed[name] |= lost
        self.sent_again += len(doomed)
        self.workload.send_again(doomed)
        self._forget_corrections(name, kept)
        self.world.may_be_unlinked = True
        return lambda: node.start(ready=False)

    def _keep_old_copy(self, name):
        copy = self._old_copies[name] = self.world.folder / f"{name}-old"
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(self.world.nodes[name].folder, copy)

    def _forget_corrections(self, name, kept):
        """One that the old copy lacks is still promised only if another node had it at this moment."""
        doubtful = {id_ for _, _, id_ in self.workload.corrections} - kept
        for other in (*HUBS, *CLINICS):
            if other != name and doubtful:
                try:
                    with self.world.local(other) as local:
                        doubtful -= {change.id for change in corrections.history(local.archive)}
                except EdgenodeError:
                    continue
        self.workload.corrections = [made for made in self.workload.corrections if made[2] not in doubtful]

    def _without_survivor(self, name, digests):
        """Those that would have no safe copy if this node lost them."""
        doomed = set(digests)
        for other in (*HUBS, *CLINICS):
            if other == name or not doomed:
                continue
            try:
                with self.world.local(other) as local:
                    copies = {d for d in doomed & self._held(local) if self._is_intact(local, other, d)}
            except EdgenodeError:
                continue
            if other in CLINICS and name != READER:
                # The clinic may evict on two receipts. That is safe as long as one of them is still true.
                copies -= set().union(*(self._harmed[hub] for hub in HUBS if hub != name))
            doomed -= copies
        return doomed

    def _held(self, local):
        local.archive.index.catch_up()
        rows = local.archive.index._db.rows("SELECT digest FROM objects WHERE held")
        return {row[0] for row in rows if row[0] in self.workload.sent}

    def _is_intact(self, local, name, digest):
        return digest not in self._harmed[name] or local.archive.blobs.is_intact(digest)


# Each fault's weight, and whether it strikes a node or a link.
KINDS = {
    "kill": (14, "node"),
    "cut": (20, "link"),
    "down": (6, "link"),
    "stall": (10, "link"),
    "damaged_bytes": (14, "link"),
    "full_disk": (10, "node"),
    "clock_jump": (8, "node"),
    "flipped_bit": (12, "node"),
    "damaged_index": (2, "node"),
    "old_copy": (4, "node"),
    "restore": (4, "node"),
    "replacement": (2, "node"),
    "move": (3, "link"),
}
