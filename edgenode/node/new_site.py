"""Turns a clone of a node's folder into a new site, which keeps only the studies that no hub has.

The new node is built in a folder inside the old one, and then takes its place. Each step can be repeated, so
a power cut loses nothing: `run` finishes the change.
"""

import re
import shutil
from pathlib import Path

from edgenode.admin.backend_migration import with_storage
from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import VIA_IMPORT, Document, study_key, uid_of
from edgenode.model.kinds import BOOKKEEPING
from edgenode.model.retraction import fold_retractions
from edgenode.model.study import sequence_of
from edgenode.model.text import read_text
from edgenode.runtime import devices
from edgenode.runtime.run_lock import hold_run_lock
from edgenode.settings.config import CONFIG_FILE
from edgenode.settings.storage import StorageSettings
from edgenode.storage.durable import fsync, make_folder, write_file
from edgenode.sync.lifecycle import cloned
from edgenode.web import accounts

_STAGE = "new-site"
_BUILT, _CLEARED = "built", "cleared"
# The old node's data and keys. Files that a person put in the folder, and refused data sets, stay.
_DELETED = (
    *("*.sqlite", "*.sqlite-*", "sync*.pem", "http*.pem", "couchdb*.json"),
    *("objects", "spool", "incoming", "partial", "verifying", "damaged", "migration", "projects"),
)
_ENVELOPE = ("v", "kind", "origin", "study", "clock", "saw", "signed", "incarnation", "objects")


def finish(folder: Path) -> None:
    """Makes the change, if one was asked for. The node must not be running."""
    if not cloned.is_requested(folder):
        return
    stage, request = folder / _STAGE, folder / cloned.REQUEST_FILE
    with hold_run_lock(folder):
        if not (stage / _BUILT).exists():
            shutil.rmtree(stage, ignore_errors=True)
            _build(folder, stage, request.read_text())
            write_file(stage / _BUILT, b"")
        if not (stage / _CLEARED).exists():
            # The settings go first: the old data refuses another name, so no command writes to it any more.
            write_file(folder / CONFIG_FILE, (stage / CONFIG_FILE).read_bytes())
            for path in [path for pattern in _DELETED for path in folder.glob(pattern)]:
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
            fsync(folder)
            write_file(stage / _CLEARED, b"")
        for path in [path for pattern in _DELETED for path in stage.glob(pattern)]:
            path.replace(folder / path.name)
        fsync(folder)
        request.unlink()
        fsync(folder)
        shutil.rmtree(stage)


def _build(folder: Path, stage: Path, name: str) -> None:
    # A clone on CouchDB may share its databases with the original, so they are left alone.
    settings = with_storage(read_text(folder / CONFIG_FILE), StorageSettings(), folder / CONFIG_FILE)
    with LocalNode(folder) as old:
        line = rf"""(?m)^(\s*(?:node\.)?name\s*=\s*)["']{re.escape(old.name)}["']"""
        make_folder(stage)
        write_file(stage / CONFIG_FILE, re.sub(line, rf'\g<1>"{name}"', settings, count=1).encode())
        with LocalNode(stage) as new:
            for key in cloned.unsent(old):
                _copy_study(old.archive, new.archive, key)
            for device in devices.registered(old.private):
                devices.add(new.private, device)
            accounts.copy_administrators(old.private, new.private)


def _copy_study(old: Archive, new: Archive, key: str) -> None:
    """Writes a study's documents again as the new site's, with the objects that are here."""
    documents = old.documents(key)
    hidden, _ = fold_retractions(old.index.documents.edits("retraction", key))
    kept = [
        d for d in documents if d.kind not in (*BOOKKEEPING, "retraction") and not hidden.covers_document(d)
    ]
    target = study_key(new.origin, uid_of(key))
    for document in sorted(kept, key=lambda one: (one.kind != "instance", one.clock, sequence_of(one))):
        if not document.objects:
            new.write(document.kind, target, _fields(document))
        elif old.is_held(key, document.objects[0].digest):
            with old.open_object(key, document.objects[0].digest) as stream:
                if document.kind == "instance":
                    source = ingest.Source(**document.body.get("source", {"via": VIA_IMPORT}), study=target)
                    ingest.store(new, stream, document.body["syntax"], source)
                else:
                    ingest.attach(new, document.kind, target, _fields(document), stream)


def _fields(document: Document) -> dict[str, object]:
    return {name: value for name, value in document.body.items() if name not in _ENVELOPE}
