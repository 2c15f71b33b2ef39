"""Nodes of today's code and of release 0.1.0 in one process, behind one interface.

Both are the real code. The release is imported from git under another package name.
"""

import functools
import importlib
import io
import re
import secrets
import shutil
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import msgspec

from tests.support import releases

_MODULES = {
    "local": ("archive.local_node", "archive.site"),
    "archive": ("archive.archive", "archive.archive"),
    "ingest": ("archive.ingest", "archive.ingest"),
    "removal": ("archive.removal", "archive.removal"),
    "blobs": ("archive.blobs", "archive.blobs"),
    "eviction": ("archive.cache.eviction", "archive.cache"),
    "common": ("clinical.common", "archive.editing"),
    "corrections": ("clinical.corrections", "archive.corrections"),
    "retractions": ("clinical.retractions", "archive.retractions"),
    "events": ("runtime.events", "archive.signals"),
    "messages": ("sync.messages", "sync.messages"),
    "endpoints": ("sync.catalog.endpoints", "sync.catalog_end"),
    "replicator": ("sync.catalog.replicator", "sync.replicator"),
    "withdrawal": ("sync.catalog.withdrawal", "sync.withdrawal"),
    "handshake": ("sync.trust.handshake", "sync.greeting"),
    "invitations": ("sync.trust.invitations", "sync.invitations"),
    "join": ("sync.trust.join", "sync.join"),
    "peers": ("sync.trust.peers", "sync.peers"),
    "outgoing": ("sync.objects.outgoing", "sync.outgoing"),
    "partials": ("sync.objects.partials", "sync.partials"),
    "holdings": ("index.holdings", "index.holdings"),
    "damage": ("verify.damage", "verify.damage"),
    "errors": ("model.errors", "model.errors"),
}
_OLD_PACKAGE = "edgenode_0_1_0"
EXPLICIT_LITTLE = "1.2.840.10008.1.2.1"


@functools.cache
def code(is_old):
    """The modules of one release, under today's names."""
    if is_old and _OLD_PACKAGE not in sys.modules:
        _make_importable(Path(releases.environment("0.1.0")["PYTHONPATH"]))
    package = _OLD_PACKAGE if is_old else "edgenode"
    modules = {
        name: importlib.import_module(f"{package}.{paths[is_old]}") for name, paths in _MODULES.items()
    }
    return SimpleNamespace(**modules)


def _make_importable(source):
    folder = source.with_name(f"{source.name}-renamed")
    if not folder.exists():
        draft = Path(tempfile.mkdtemp(dir=source.parent))
        shutil.copytree(
            source / "edgenode", draft / _OLD_PACKAGE, ignore=shutil.ignore_patterns("__pycache__")
        )
        shutil.copytree(source / "filters", draft / "filters")
        for path in draft.rglob("*.py"):
            renamed = re.sub(r'(from |modules_of\(")edgenode\b', rf"\1{_OLD_PACKAGE}", path.read_text())
            path.write_text(renamed)
        try:
            draft.rename(folder)
        except OSError:  # a parallel run was quicker
            shutil.rmtree(draft)
    sys.path.append(str(folder))


def over_the_wire(value, shape):
    return msgspec.json.decode(msgspec.json.encode(value), type=shape)


class Node:
    """One node's folder, open in one release."""

    def __init__(self, folder, name, role, *, is_old):
        self.folder, self.name, self.role, self.is_old = folder, name, role, is_old
        self.clock_offset = 0
        self.local = self._class().create(folder, {"node": {"name": name, "role": role}})
        self._opened()

    def _class(self):
        return self.code.local.Site if self.is_old else self.code.local.LocalNode

    def _opened(self):
        self.run = secrets.token_hex(8)
        self.archive = self.local.archive
        self.events = self.code.events.Signals() if self.is_old else self.code.events.EventBus()
        self.actor = self.code.common.Actor("someone", "cli")
        self._checked = None, 0

    @property
    def code(self):
        return code(self.is_old)

    def reopen(self):
        self.local = self._class()(self.folder)
        self._opened()
        self.archive.index.catch_up()
        self.code.peers.refresh_feeds(self.local)

    def close(self):
        self.local.close()

    def store(self, data, via="dicom", study=""):
        source = self.code.ingest.Source(via, study=study)
        stored = self.code.ingest.store(self.archive, io.BytesIO(data), EXPLICIT_LITTLE, source)
        self.archive.index.catch_up()
        return stored

    def stored_digests(self):
        return {path.name for path in self.folder.glob("objects/*/*")}

    def studies(self):
        return [study for study in self.archive.changed_studies(0, 10_000) if study.documents]

    def rows(self, sql, *arguments):
        index = self.archive.index
        return (index.db if self.is_old else index._db).rows(sql, arguments)

    def parents(self):
        return self.code.peers.parents(self.local)

    def peer(self, name):
        return self.code.peers.find(self.local, name)

    def wanted_from(self, peer):
        if not self.is_old:
            return self.archive.index.feeds.wanted(peer.name, peer.node, False, 1000)
        with self.archive.index.db.read() as db:
            return self.code.holdings.wanted(db, peer.name, peer.node, False, 1000)

    def receive(self, peer, objects):
        """Stores objects, given as a want and its bytes, as the receiver does once they have arrived."""
        arrivals = []
        for number, (want, data) in enumerate(objects):
            (path := self.folder / "incoming" / f"arrival-{number}").write_bytes(data)
            arrivals.append(self.code.partials.Arrival(*want[:3], self.code.blobs.Form.RAW, path))
        assert not self.code.partials.Partials(self.local, peer).commit(arrivals)

    def evict(self, receipts, ask):
        eviction = self.code.eviction
        eviction.stored_bytes(self.archive)
        eviction.evict(self.archive, self.local.private, receipts, 10**12, *(() if self.is_old else (ask,)))

    def repair(self):
        """Does what the node's background services do about erasures and untrue receipts."""
        from edgenode.verify.reconfirm import reconfirm

        self.code.removal.sweep(self.archive)
        era = (self.archive.index.epoch, None if self.is_old else self.local.incarnations.ended())
        changed = self.archive.changed_studies(self._checked[1] if self._checked[0] == era else 0, 10_000)
        if not changed:
            return
        self._checked = era, changed[-1].changed
        damage = self.code.damage
        if not self.is_old:
            reconfirm(self.local, self.archive, [study.key for study in changed])
        for study in changed:
            digests = (damage.unbacked if self.is_old else damage.mismatched_receipts)(
                self.archive, study.key
            )
            damage.examine_objects(self.local, self.archive, digests)
