"""Stands between a node and CouchDB, so that storing never waits for the server or fails with it.

Every write goes to an embedded store in `spool/`, which makes it durable and readable at once, and a
thread moves it on. Reads look in the spool first and in CouchDB second: things move only that way, and
leave the spool last, so nothing is ever missed.
"""

import fcntl
import heapq
import itertools
import logging
import os
import secrets
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import msgspec

from edgenode.model.documents import Document
from edgenode.model.errors import EdgenodeError, NotFound, OutOfSpace, Unavailable
from edgenode.storage.couch.address import Address
from edgenode.storage.couch.catalog import DOCUMENTS_AT_ONCE, ID_TAKEN, CouchCatalog
from edgenode.storage.couch.client import Client
from edgenode.storage.couch.objects import DIGEST_CHARS, CouchObjects
from edgenode.storage.durable import make_folder, write_file
from edgenode.storage.embedded_catalog import EmbeddedCatalog
from edgenode.storage.embedded_objects import EmbeddedObjects
from edgenode.storage.interface import Changes

OBJECTS_AT_ONCE = 64
GATHER_SECONDS = 0.2
RETRY_SECONDS = 2
RECLAIM_SECONDS = 10
_LOOK_SECONDS = 0.05

log = logging.getLogger(__name__)


class _Seen(msgspec.Struct, frozen=True):
    """What this folder last knew of the catalog in CouchDB. Without the file, the index is rebuilt."""

    identity: str = ""
    newest: str = ""
    era: str = ""
    """Changes when that catalog is another, or has lost `newest`, as one put back from a backup has."""


class Spool:
    def __init__(self, folder: Path, address: Address) -> None:
        make_folder(folder)
        self.address = address
        self.problem = ""
        """Why the last attempt left something in the spool, or found no CouchDB."""
        self._folder = folder
        self.client = Client(address)
        self.local_catalog = EmbeddedCatalog(folder / "catalog.sqlite")
        self.local_objects = EmbeddedObjects(folder / "objects")
        self.remote_catalog = CouchCatalog(self.client)
        self.remote_objects = CouchObjects(self.client, folder)
        self._checked_at_outage = -1
        self._written = threading.Event()
        self._closing = threading.Event()
        self._is_resident = False
        self._starting = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="spool", daemon=True)

    def keep_draining(self) -> None:
        """For the running node, which also takes on what other commands, and its past runs, left."""
        self._is_resident = True
        self.notice_write()

    def notice_write(self) -> None:
        self._written.set()
        with self._starting:
            if not self._thread.ident:
                self._thread.start()

    def drain(self) -> None:
        """Moves everything that is in the spool now to CouchDB, or raises why it cannot."""
        self._check_remote()
        since = ""
        refused: dict[str, str] = {}
        while not self._is_cut_short():
            # Documents are listed before objects and sent after them, so none gets there before its bytes.
            batch = self.local_catalog.changes(since, DOCUMENTS_AT_ONCE)
            names = list(self.local_objects.names())
            for start in range(0, len(names), OBJECTS_AT_ONCE):
                if self._is_cut_short():
                    return
                with self.lock("moving"):
                    self.move_objects(names[start : start + OBJECTS_AT_ONCE])
            refused |= self._move_documents(batch.documents)
            since = batch.last_seq
            if not batch.pending:
                break
        for id_, reason in refused.items():
            raise Unavailable(f"{len(refused)} documents stay in the spool, such as {id_}. {reason}")

    def move_objects(self, names: Sequence[str]) -> None:
        """The caller holds the "moving" lock."""
        files, stamps = {}, {}
        for name in names:
            with suppress(NotFound), self.local_objects.open(name) as file:
                files[name], stamps[name] = Path(file.name), _stamp(os.fstat(file.fileno()))
        if files:
            self.remote_objects.put(files)
            with self.lock("naming"):
                # A blob that was replaced meanwhile stays, for the next round.
                self.local_objects.delete(
                    [name for name in files if _stamp(files[name].stat()) == stamps[name]]
                )

    def backlog(self) -> tuple[int, int]:
        """About how many documents, and how many objects, CouchDB has yet to get."""
        first = self.local_catalog.changes("", 1)
        return len(first.documents) + first.pending, sum(1 for _ in self.local_objects.names())

    def era(self) -> str:
        with suppress(Unavailable):
            self._check_remote()
        return self._seen().era

    @contextmanager
    def lock(self, name: str, mode: int = fcntl.LOCK_EX) -> Iterator[None]:
        """Excludes threads and processes alike, and ends with the process."""
        descriptor = os.open(self._folder / f"{name}.lock", os.O_RDONLY | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, mode)
            yield
        finally:
            os.close(descriptor)

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        self._written.set()
        if self._is_resident:
            self.client.close()  # breaks off an upload, which the next start repeats
        if self._thread.ident:
            self._thread.join()
            if not self._is_resident:
                self._attempt()
        self.client.close()
        self.local_catalog.close()

    def _run(self) -> None:
        reclaim_at = 0.0
        while not self._closing.wait(RETRY_SECONDS if self.problem else GATHER_SECONDS):
            self._written.clear()
            self._attempt()
            if self._is_resident and time.monotonic() > reclaim_at:
                reclaim_at = time.monotonic() + RECLAIM_SECONDS
                with suppress(Unavailable, OutOfSpace):
                    self.remote_objects.reclaim()
            if not self.problem:
                self._written.wait(RETRY_SECONDS)

    def _attempt(self) -> None:
        try:
            self.drain()
            problem = ""
        except (EdgenodeError, OSError) as error:
            problem = str(error)
        except Exception as error:  # the thread must outlive an answer that nobody foresaw
            problem = f"Writing to CouchDB failed with {type(error).__name__}. See its log."
        if problem != self.problem and not self._is_cut_short():
            if problem:
                log.warning("%s What arrives is safe in the spool, and moves on by itself.", problem)
            else:
                log.info("CouchDB is back, and the spool has drained.")
        self.problem = problem

    def _is_cut_short(self) -> bool:
        """A command finishes moving what it wrote; a node that is told to stop does not."""
        return self._is_resident and self._closing.is_set()

    def _move_documents(self, documents: Sequence[Document]) -> dict[str, str]:
        if not documents:
            return {}
        with self.lock("moving"):
            # Some may have been erased, or moved by another process, since they were listed.
            documents = self.local_catalog.get([document.id for document in documents])
            self._check_remote()
            refused = self.remote_catalog.put(documents)
            if stored := [document.id for document in documents if document.id not in refused]:
                with self.lock("seen"):
                    self._remember(msgspec.structs.replace(self._seen(), newest=stored[-1]))
            taken = [id_ for id_, reason in refused.items() if reason == ID_TAKEN]
            for id_ in taken:
                log.warning("Dropping document %s. %s", id_, refused.pop(id_))
            if stored or taken:
                self.local_catalog.erase(stored + taken)
        return refused

    def _check_remote(self) -> None:
        outages = self.client.outages
        if outages == self._checked_at_outage:
            return
        seen = self._seen()
        identity = self.remote_catalog.identity()
        if identity != seen.identity or (seen.newest and not self.remote_catalog.ever_held(seen.newest)):
            with self.lock("seen"):
                if self._seen().era == seen.era:
                    self._remember(_Seen(identity, "", secrets.token_hex(8)))
        self._checked_at_outage = outages

    def _seen(self) -> _Seen:
        try:
            return msgspec.json.decode((self._folder / "seen.json").read_bytes(), type=_Seen)
        except (FileNotFoundError, msgspec.DecodeError):
            return _Seen()

    def _remember(self, seen: _Seen) -> None:
        write_file(self._folder / "seen.json", msgspec.json.encode(seen))


class SpooledCatalog:
    """A sequence is `<era> <the spool's> <CouchDB's>`. A document shows in the feed of both."""

    def __init__(self, spool: Spool) -> None:
        self.spool = spool
        self._local, self._remote = spool.local_catalog, spool.remote_catalog

    def identity(self) -> str:
        return f"{self._local.identity()}-{self.spool.era()}"

    def put(self, documents: Sequence[Document]) -> dict[str, str]:
        refused = self._local.put(documents)
        self.spool.notice_write()
        return refused

    def get(self, ids: Sequence[str]) -> list[Document]:
        found = {document.id: document for document in self._local.get(ids)}
        if rest := [id_ for id_ in ids if id_ not in found]:
            found |= {document.id: document for document in self._remote.get(rest)}
        return [found[id_] for id_ in ids if id_ in found]

    def changes(self, since: str, limit: int) -> Changes:
        era, local_seq, remote_seq = self._split(since)
        local = self._local.changes(local_seq, limit)
        remote = Changes([], remote_seq, 1)
        if len(local.documents) < limit:
            try:
                remote = self._remote.changes(remote_seq, limit - len(local.documents))
            except Unavailable:
                remote = Changes([], remote_seq, 0)
        documents = {document.id: document for document in (*local.documents, *remote.documents)}
        sequence = f"{era} {local.last_seq} {remote.last_seq}"
        return Changes(list(documents.values()), sequence, local.pending + remote.pending)

    def wait(self, since: str, timeout: float) -> bool:
        _, local_seq, remote_seq = self._split(since)
        deadline = time.monotonic() + timeout
        while not self._remote.wait(remote_seq, 0):
            left = deadline - time.monotonic()
            if self._local.wait(local_seq, max(0, min(left, _LOOK_SECONDS))):
                break
            if left <= 0:
                return False
        return True

    def erase(self, ids: Sequence[str]) -> None:
        with self.spool.lock("moving"):
            self._remote.erase(ids)
            self._local.erase(ids)

    def close(self) -> None:
        self.spool.close()

    def _split(self, sequence: str) -> tuple[str, str, str]:
        era, parts = self.spool.era(), sequence.split(" ", 2)
        return (era, parts[1], parts[2]) if len(parts) == 3 and parts[0] == era else (era, "", "")


class SpooledObjects:
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._local, self._remote = spool.local_objects, spool.remote_objects

    def put(self, files: Mapping[str, Path]) -> None:
        with self._spool.lock("naming", fcntl.LOCK_SH):
            self._local.put(files)
        self._spool.notice_write()

    def open(self, name: str) -> BinaryIO:
        with suppress(NotFound):
            return self._local.open(name)
        try:
            return self._remote.open(name)
        except Unavailable:
            if self._other_forms([name]):
                raise NotFound(f"Object {name} is here in another form.") from None
            raise

    def sizes(self, names: Sequence[str]) -> dict[str, int]:
        found = self._local.sizes(names)
        if rest := [name for name in names if name not in found]:
            try:
                found |= self._remote.sizes(rest)
            except Unavailable:
                # Whoever asks about every form of an object can do with the one that is spooled.
                if not _digests(rest) <= _digests(found):
                    raise
        return found

    def names(self, after: str = "") -> Iterator[str]:
        merged = heapq.merge(list(self._local.names(after)), self._remote.names(after))
        return (name for name, _ in itertools.groupby(merged))

    def delete(self, names: Sequence[str]) -> None:
        with self._spool.lock("moving"):
            # One form is deleted because another was stored, and CouchDB must never be left with neither.
            self._spool.move_objects(self._other_forms(names))
            self._remote.delete(names)
            self._local.delete(names)

    def close(self) -> None:
        self._spool.close()

    def _other_forms(self, names: Sequence[str]) -> list[str]:
        digests, given = _digests(names), set(names)
        return [name for name in self._local.names() if name[:DIGEST_CHARS] in digests and name not in given]


def _digests(names: Iterable[str]) -> set[str]:
    return {name[:DIGEST_CHARS] for name in names}


def _stamp(stat: os.stat_result) -> tuple[int, int]:
    return stat.st_ino, stat.st_mtime_ns
