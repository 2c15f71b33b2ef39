"""Imports from a watched folder. Every scan compares the whole folder, so a missed event does no harm."""

import errno
import hashlib
import logging
import os
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import retractions
from edgenode.clinical.common import Actor
from edgenode.dicom import streams
from edgenode.dicom.header import read_header
from edgenode.dicom.part10 import locate
from edgenode.files import importer, sources, unpacking
from edgenode.files.sources import Entry
from edgenode.model.errors import BadDicom, Corrupt, NotFound, Refused, Unavailable
from edgenode.model.message import message
from edgenode.settings.watch import WatchSettings

VIA = "watch"
# How long a file that looks unfinished may stand still before it is taken as it is.
UNFINISHED_TIMEOUT_SECONDS = 600
# A whole file may end in a hole too, where the file system compresses zeros.
_HOLE_TIMEOUT_SECONDS = 60
_ACTOR = Actor("watched folder", "folder")
_TEMPORARY = (".part", ".partial", ".filepart", ".crdownload", ".tmp")
# A file is known by a hash of its path, since people name files after patients.
_MIGRATIONS = (
    """
    CREATE TABLE watched_files (
        file BLOB PRIMARY KEY, stamp TEXT NOT NULL, root TEXT NOT NULL, refused INTEGER NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE watched_instances (
        file BLOB, study TEXT, digest TEXT, PRIMARY KEY (file, study, digest)) WITHOUT ROWID;
    CREATE INDEX watched_by_digest ON watched_instances (digest);
    """,
)

log = logging.getLogger(__name__)


@dataclass
class Watcher:
    local: LocalNode
    settings: WatchSettings
    stopping: bool = False
    _first_seen: dict[tuple[Path, str], float] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return self.local.folder / Path(self.settings.folder).expanduser()

    def scan(self) -> bool:
        """Stores the files that are ready. Returns True if some are still being written."""
        private = self.local.private
        private.ensure("watched", _MIGRATIONS)
        root = self._root()
        own = self.local.folder.stat()
        listed = [e for e in sources.files(self.folder, {(own.st_dev, own.st_ino)}) if not _is_temporary(e)]
        present = {_key(entry.path): entry for entry in listed if not entry.problem}
        known = {row["file"]: row for row in private.rows("SELECT * FROM watched_files")}
        new = [
            entry for key, entry in present.items() if key not in known or known[key]["stamp"] != entry.stamp
        ]
        now = time.monotonic()
        self._first_seen = {(e.path, e.stamp): self._first_seen.get((e.path, e.stamp), now) for e in new}
        ages = [(entry, now - self._first_seen[entry.path, entry.stamp]) for entry in new]
        done = [self._take(entry, root) for entry, age in ages if self._is_ready(entry, age)]
        if remounted := [(root, key) for key in present.keys() & known.keys() if known[key]["root"] != root]:
            with private.write() as db:
                db.executemany("UPDATE watched_files SET root = ? WHERE file = ?", remounted)
        # A file may have been moved to where it is still to be read, or cannot be. And a share that is
        # not mounted looks empty, but is another folder.
        if done.count(True) == len(new) and len(present) == len(listed) and root == self._root():
            self._drop([key for key, row in known.items() if key not in present and row["root"] == root])
        self._raise_alarm(root, len(listed) - len(present) + done.count(False))
        return len(done) < len(new)

    def _root(self) -> str:
        if not self.folder.is_dir():
            raise Unavailable(
                "The watched folder {folder} is not there. Create or mount it.", folder=self.folder
            )
        status = self.folder.stat()
        return f"{_key(self.folder).hex()}:{status.st_dev}:{status.st_ino}"

    def _is_ready(self, entry: Entry, age: float) -> bool:
        if self.stopping or age < self.settings.quiet_seconds:
            return False
        if age < _HOLE_TIMEOUT_SECONDS and _ends_in_hole(entry):
            return False
        return age >= UNFINISHED_TIMEOUT_SECONDS or not _looks_unfinished(entry)

    def _take(self, entry: Entry, root: str) -> bool:
        """Stores one file. Returns False if it could not be read, which may be temporary."""
        key = _key(entry.path)
        outcomes = [o for _, o in importer.store_entries(self.local.archive, sources.expanded(entry), VIA)]
        refused = [outcome.reason for outcome in outcomes if outcome.state == "refused"]
        if any(sources.is_unreadable(reason) for reason in refused):
            return False
        for reason in set(refused):
            log.warning("A file in the watched folder was not stored. %s", reason)
        with self.local.private.write() as db:
            db.execute(
                "REPLACE INTO watched_files VALUES (?, ?, ?, ?)", (key, entry.stamp, root, bool(refused))
            )
            rows = [(key, outcome.study, outcome.digest) for outcome in outcomes if outcome.digest]
            db.executemany("INSERT OR IGNORE INTO watched_instances VALUES (?, ?, ?)", rows)
        return True

    def _drop(self, gone: list[bytes]) -> None:
        if not gone:
            return
        # One transaction: after a crash the files are still listed, and their instances still get retracted.
        with self.local.private.write() as db:
            sql = "DELETE FROM watched_instances WHERE file = ? RETURNING study, digest"
            brought = {(row[0], row[1]) for key in gone for row in db.execute(sql, (key,)).fetchall()}
            db.executemany("DELETE FROM watched_files WHERE file = ?", [(key,) for key in gone])
            if self.settings.retract_removed:
                sql = "SELECT 1 FROM watched_instances WHERE digest = ?"
                self._retract([pair for pair in brought if not db.execute(sql, pair[1:]).fetchone()])

    def _retract(self, instances: list[tuple[str, str]]) -> None:
        by_study = defaultdict(list)
        for study, digest in self._brought_by_folder(instances):
            by_study[study].append(digest)
        for study, digests in by_study.items():
            with suppress(Refused):  # A study that this node was only given to read is not its to change.
                retractions.retract(self.local, study, _ACTOR, "The file was removed.", sorted(digests))

    def _brought_by_folder(self, instances: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
        """Whether an instance came from this folder. Deleting a file retracts only those."""
        archive = self.local.archive
        archive.try_catch_up_index()
        for study, digest in instances:
            try:
                (document,) = archive.catalog.get([retrieve.by_digest(archive, study, digest).document])
            except NotFound:
                continue
            if document.origin == archive.origin and document.body.get("source", {}).get("via") == VIA:
                yield study, digest

    def _raise_alarm(self, root: str, unreadable: int) -> None:
        sql = "SELECT count(*) FROM watched_files WHERE refused AND root = ?"
        if count := unreadable + self.local.private.rows(sql, (root,))[0][0]:
            problem = message(
                "Files in the watched folder that cannot be stored: {count}. "
                "Run `edgenode import` on it to see which, and why.",
                count=count,
            )
            self.local.alarms.set(VIA, problem)
        else:
            self.local.alarms.clear(VIA)


def _is_temporary(entry: Entry) -> bool:
    return entry.path.name.startswith(".") or entry.path.name.lower().endswith(_TEMPORARY)


def _looks_unfinished(entry: Entry) -> bool:
    """Whether a file seems cut short. A copy can pause where what has arrived is a valid data set."""
    try:
        with entry.path.open("rb") as file:
            if unpacking.kind_of(file.read(unpacking.HEAD_BYTES)) in ("tar", "compressed"):
                deque(unpacking.members(file), 0)
                return False
            if sources.is_zip(file):
                return any(member.problem == sources.DAMAGED_ZIP for member in sources.expanded(entry))
            try:
                located = locate(file)
            except BadDicom:
                return False  # It is not DICOM so far. If it grows, it is looked at again.
            header = read_header(streams.tail(file, located.offset), located.syntax).json
    except (BadDicom, Corrupt):
        return True
    except (OSError, Refused):
        return False
    return importer.lacks_pixels(header, located.sop_class)


def _ends_in_hole(entry: Entry) -> bool:
    """Whether the file's end was never written. Some programs give a copy its whole length first."""
    try:
        with entry.path.open("rb") as file:
            os.lseek(file.fileno(), entry.size - 1, os.SEEK_DATA)
    except OSError as error:
        return error.errno == errno.ENXIO and entry.size > 0
    return False


def _key(path: Path) -> bytes:
    return hashlib.sha256(os.fsencode(path)).digest()[:16]
