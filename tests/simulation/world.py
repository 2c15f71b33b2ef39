"""A network of nodes, what people and accidents do to it, and a record of the truth to judge it by.

Every action takes numbers and picks from what exists now, so any step of a history can be left out.
"""

import contextlib
import shutil
import struct
from dataclasses import dataclass, field

from edgenode.runtime import runs
from tests.simulation.link import Joining, Session
from tests.simulation.nodes import Node

PHYSICIANS = ("Lema^Ruth", "Tembo^Joy")
_CT, _SR = "1.2.840.10008.5.1.4.1.1.2", "1.2.840.10008.5.1.4.1.1.88.11"
_ROLES = {"national": "national", "north": "regional", "south": "regional", "reader": "reader"}
_DAY = 86400
_MAX_ROUNDS = 40
LAYOUTS = (
    {"north": [], "a": ["north"]},
    {"north": [], "a": ["north"], "reader": ["north"]},
    {"national": [], "north": ["national"], "a": ["north"]},
    {"north": [], "south": [], "a": ["north"]},
    {"north": [], "a": ["north"], "b": ["north"], "reader": ["north"]},
    {"national": [], "north": ["national"], "south": ["national"], "a": ["north"]},
)


@dataclass
class Image:
    """An acknowledged instance."""

    study: str
    uid: str
    details: tuple
    is_report: bool = False
    seen_images: frozenset = frozenset()
    """For a report: the images that its author's node knew."""


@dataclass(eq=False)
class Drop:
    """A node ceased to have these objects. `known_at` has the nodes that could know of it."""

    node: str
    digests: set
    is_eviction: bool
    known_at: set = field(default_factory=set)


class World:
    def __init__(self, folder, layout, old, run):
        self.folder, self.run, self.time = folder, run, 1_700_000_000
        self.parents = {name: list(parents) for name, parents in layout.items()}
        """As the administrators mean them to be."""
        self.nodes = {
            name: Node(folder / name, name, _ROLES.get(name, "clinic"), is_old=name in old) for name in layout
        }
        self.had_old_nodes = bool(old)
        self.active = next(iter(self.nodes.values()))
        self.physician = PHYSICIANS[0]
        self.sessions, self.backups = {}, {}
        self.images, self.drops = {}, []
        self.retracted = set()
        """The digests that the author of some retraction had seen."""
        self.retracted_blindly = set()
        """The studies that release 0.1.0 has retracted whole, which covers what it has not seen too."""
        self.physicians_of, self.scopes = {}, {self.physician}
        self.forbidden = set()
        """Pairs of a former hub and a study that was made after the move."""
        self.left, self.lost_data = {}, set()
        self._count = 0
        self.relink()

    def close(self):
        for node in self.nodes.values():
            node.close()

    # What people do

    def store(self, where, which, physician):
        """Stores an image at a clinic, in a new study or in one of its own."""
        node = self._pick(self._clinics(), where)
        earlier = self._pick([None, *self._made_at(node)], which)
        self._count += 1
        study = earlier.study.partition(":")[2] if earlier else f"1.{self._count}"
        details = (
            earlier.details
            if earlier
            else (f"P{self._count}", "Name^Right", self._pick(PHYSICIANS, physician))
        )
        self._store(node, study, f"2.{self._count}", details)
        if not earlier:
            self.forbidden |= {(hub, f"{node.name}:{study}") for hub in self.left.get(node.name, ())}

    def resend(self, where, which, physician):
        node = self._pick(self._clinics(), where)
        if image := self._pick(self._made_at(node), which):
            self._count += 1
            details = (image.details[0], f"Name^N{self._count}", self._pick(PHYSICIANS, physician))
            self._store(node, image.study.partition(":")[2], image.uid, details)

    def report(self, where, which, _):
        node = self._pick([node for node in self.nodes.values() if node.role != "clinic"], where)
        if study := self._pick([study for study in node.studies() if study.known and study.described], which):
            self._count += 1
            details = tuple(
                study.attributes.get(k, "") for k in ("PatientID", "PatientName", "ReferringPhysicianName")
            )
            self.active, uid = node, f"3.{self._count}"
            stored = node.store(_data_set(_SR, uid, study.uid, *details), "report", study.key)
            seen = frozenset(
                d for d in self._digests(node, study.key) if not self.images.get(d, _REPORT).is_report
            )
            self.images[stored.digest] = Image(study.key, uid, details, True, seen)

    def correct(self, where, which, physician):
        with self._editing(where, which) as (node, study):
            changes = {"ReferringPhysicianName": self._pick(PHYSICIANS, physician)}
            self.physicians_of[study.key].update(changes.values())
            node.code.corrections.correct(node.local, [study.key], changes, node.actor, "Wrong doctor")

    def retract(self, where, which, how):
        with self._editing(where, which) as (node, study):
            seen = self._digests(node, study.key)
            digests = [self._pick(seen, how)] if seen and how % 3 == 0 else []
            node.code.retractions.retract(node.local, study.key, node.actor, "A mistake", digests)
            self.retracted.update(digests or seen)
            if node.is_old and not digests:
                self.retracted_blindly.add(study.key)

    def erase(self, where, which, how):
        node = self._pick(list(self.nodes.values()), where)
        nodes = [node, *self.nodes.values()]
        found = [(one, each.study) for one in nodes for each in one.code.retractions.retracted(one.local)]
        if found:
            node, key = found[0]
            self.active = node
            with contextlib.suppress(node.code.errors.Refused):
                undo = node.code.retractions
                (undo.restore if how % 4 == 0 else undo.erase)(node.local, key, node.actor)

    def change_scope(self, _, __, physician):
        hub = self.nodes["north"]
        if "reader" in self.nodes:
            self.physician = self._pick(PHYSICIANS, physician)
            self.scopes.add(self.physician)
            self._apply_scope(hub)

    def evict(self, where, online, receipts):
        """Evicts all that the node believes to be safe, with its links up or down."""
        node = self.active = self._pick([one for one in self.nodes.values() if one.parents()], where)
        if not node:
            return
        sessions = (
            [self.session(node, self.nodes[peer.node]) for peer in node.parents()] if online % 2 else []
        )
        asking = [one for one in sessions if not one.is_refused and not node.is_old]
        before = node.stored_digests()
        node.evict(
            1 + (receipts % 4 == 0), lambda objects: {one.parent.name: one.ask(objects) for one in asking}
        )
        self.drops.append(Drop(node.name, before - node.stored_digests(), True, {node.name}))

    def move(self, where, how, _):
        """Gives a clinic the other regional hub: as a second parent, or in place of the first."""
        node = self._pick(self._clinics(), where)
        others = [
            hub for hub in ("north", "south") if hub in self.nodes and hub not in self.parents[node.name]
        ]
        if not others:
            return
        former = [] if how % 2 else self.parents[node.name]
        self.parents[node.name] = [*others, *(self.parents[node.name] if how % 2 else ())]
        self.left[node.name] = set(former) if not self.had_old_nodes and not self.lost_data else set()
        self.forbidden = {(hub, key) for hub, key in self.forbidden if hub not in others}
        self.relink()

    def upgrade(self, where, _, __):
        if node := self._pick([node for node in self.nodes.values() if node.is_old], where):
            node.close()
            node.is_old = False
            node.reopen()

    def relink(self, *_):
        """Joins and revokes until every link is as it is meant to be."""
        for name, parents in self.parents.items():
            node = self.nodes[name]
            for peer in node.parents():
                if peer.node not in parents:
                    node.code.invitations.revoke(node.local, peer.name)
            for parent in map(self.nodes.get, parents):
                ours = node.peer(parent.name)
                if not (ours and parent.code.peers.with_credential(parent.local, ours.credential)):
                    self._join(node, parent)
        if "reader" in self.nodes:
            self._apply_scope(self.nodes["north"])

    # Accidents

    def jump_clock(self, where, how, _):
        self._pick(list(self.nodes.values()), where).clock_offset = self._pick(
            [-400 * _DAY, -60, 0, 400 * _DAY], how
        )

    def back_up(self, where, _, __):
        node = self._pick(list(self.nodes.values()), where)
        node.close()
        copy = self.folder / f"{node.name}-backup"
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(node.folder, copy)
        self.backups[node.name] = node.is_old
        node.reopen()

    def restore(self, where, declared, _):
        """Puts a folder back: by `edgenode restore`, which tells the node, or from a snapshot,
        which does not.
        """
        if not (name := self._pick(sorted(self.backups), where)):
            return
        with self._losing(self.nodes[name]) as node:
            shutil.copytree(self.folder / f"{name}-backup", node.folder)
            node.reopen()
            if declared % 2 and not node.is_old:
                node.local.incarnations.end_all()
                runs.take_over(node.local.private)

    def replace(self, where, at_once, _):
        with self._losing(self._pick(list(self.nodes.values()), where)) as old:
            self.nodes[old.name] = Node(old.folder, old.name, old.role, is_old=old.is_old)
            self.backups.pop(old.name, None)
        if at_once % 4:
            self.relink()

    # Links

    def sync(self, where, how, limit):
        """Runs a link until it has nothing to do, or cuts it after a few of its steps."""
        if not (session := self._pick(self._links(), where)):
            return
        session = self.session(*session)
        if session.is_refused:
            return
        if how % 2:
            self._drain(session)
            return
        steps = (
            session.documents_up,
            session.objects_up,
            session.documents_down,
            session.objects_down,
            session.hand_in,
        )
        for bit, step in enumerate(steps, 1):
            if how >> bit & 1:
                step(1 + limit % 6)

    def sync_all(self, *_):
        for link in self._links()[::-1]:
            if not (session := self.session(*link)).is_refused:
                self._drain(session)

    def settle(self):
        """Lets every link run until the whole network is at rest."""
        self.relink()
        for compared in (False, True):
            for _ in range(_MAX_ROUNDS):
                sessions = [self.session(*link) for link in self._links()]
                for session in sessions:
                    session.retry_refused()
                is_busy = [self._drain(self.session(*link)) for link in self._links()]
                if not any(is_busy) and sessions == [self.session(*link) for link in self._links()]:
                    break
            else:
                raise AssertionError("restless: the network never comes to rest")
            # Only an upgrade, or a loss of data, leaves anything for the daily comparison to find.
            if compared or not (self.had_old_nodes or self.lost_data):
                return
            for link in self._links() * 2:
                self.session(*link).compare()

    def session(self, child, parent):
        known = self.sessions.get((child.name, parent.name))
        if not (
            known and (known.child, known.parent) == (child, parent) and known.began_with == known.basis()
        ):
            known = self.sessions[child.name, parent.name] = Session(child, parent, self.run)
        if not (known.is_refused or child.is_old or parent.is_old):
            for drop in self.drops:
                # A welcome tells of lost data. Of a parent's evictions, only their receipts do.
                if parent.name in drop.known_at and not drop.is_eviction:
                    drop.known_at.add(child.name)
        return known

    def _drain(self, session):
        moved = False
        for _ in range(_MAX_ROUNDS):
            for node in (session.child, session.parent):
                self.active = node
                node.repair()
            steps = (
                session.documents_up,
                session.objects_up,
                session.documents_down,
                session.objects_down,
                session.hand_in,
            )
            if not any([step() for step in steps]):  # noqa: C419 (every step must run)
                return moved
            moved = True
        raise AssertionError("restless: a link never comes to rest")

    def _links(self):
        return [(node, self.nodes[peer.node]) for node in self.nodes.values() for peer in node.parents()]

    def _join(self, node, parent):
        scope = parent.code.peers.Scope([self.physician] if node.role == "reader" else [])
        invitation, Joining.parent = parent.code.invitations.invite(parent.local, node.name, scope), parent
        self.run(node.code.join.join(node.local, invitation, node.code.peers.Scope()))
        self.session(node, parent)

    def _apply_scope(self, hub):
        if (peer := hub.peer("reader")) and peer.scope.physicians != [self.physician]:
            hub.code.invitations.set_scope(
                hub.local, "reader", hub.code.peers.Scope([self.physician], own_studies=False)
            )

    @contextlib.contextmanager
    def _losing(self, node):
        before = node.stored_digests()
        node.close()
        shutil.rmtree(node.folder)
        yield node
        after = self.nodes[node.name]
        self.drops.append(Drop(node.name, before - after.stored_digests(), False, {node.name}))
        self.lost_data.add(node.name)
        self.left, self.forbidden = {}, set()

    @contextlib.contextmanager
    def _editing(self, where, which):
        candidates = [
            (node, study) for node in self.nodes.values() if node.role != "reader" for study in node.studies()
        ]
        node, study = self._pick(candidates, where * 7 + which) or (None, None)
        if not node:
            raise Skipped
        self.active = node
        with contextlib.suppress(node.code.errors.BadCall, node.code.errors.Refused):
            yield node, study

    def _store(self, node, study_uid, uid, details):
        self.active = node
        stored = node.store(_data_set(_CT, uid, study_uid, *details))
        self.images[stored.digest] = Image(stored.study, uid, details)
        self.physicians_of.setdefault(stored.study, set()).add(details[2])

    def _digests(self, node, key):
        """From the catalog, so that a fault in the index cannot hide itself."""
        return sorted({digest for document in node.archive.documents(key) for digest, _ in document.objects})

    def _made_at(self, node):
        return [
            one for one in self.images.values() if one.study.startswith(f"{node.name}:") and not one.is_report
        ]

    def _clinics(self):
        return [node for node in self.nodes.values() if node.role == "clinic"]

    @staticmethod
    def _pick(options, number):
        return options[number % len(options)] if options else None


class Skipped(Exception):
    """There is nothing for this step to act on."""


_REPORT = Image("", "", (), True)


def _data_set(sop_class, uid, study, patient, name, physician):
    elements = [
        (0x0008, 0x0016, "UI", sop_class),
        (0x0008, 0x0018, "UI", uid),
        (0x0008, 0x0090, "PN", physician),
        (0x0010, 0x0010, "PN", name),
        (0x0010, 0x0020, "LO", patient),
        (0x0020, 0x000D, "UI", study),
        (0x0020, 0x000E, "UI", f"{study}.1"),
    ]
    data = b""
    for group, element, vr, text in elements:
        value = text.encode() + (b"\0" if vr == "UI" else b" ") * (len(text) % 2)
        data += struct.pack("<HH2sH", group, element, vr.encode(), len(value)) + value
    return data
