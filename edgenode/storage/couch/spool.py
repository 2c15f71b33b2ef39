"""The spool: a local store in front of CouchDB, so that storing never waits for the server or fails with it.

Every write goes to an embedded store in `spool/`, where it is durable and readable at once. A thread then
moves it to CouchDB.
"""

import fcntl
import logging
import os
import secrets
import threading
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import msgspec

from edgenode.model.documents import Document
from edgenode.model.errors import EdgenodeError, NotFound, OutOfSpace, Unavailable
from edgenode.model.message import NO_MESSAGE, message, message_of
from edgenode.storage.couch.address import Address
from edgenode.storage.couch.catalog import DOCUMENTS_AT_ONCE, ID_TAKEN, CouchCatalog
from edgenode.storage.couch.client import Client
from edgenode.storage.couch.lockout import LoginGate
from edgenode.storage.couch.objects import CouchObjects
from edgenode.storage.couch.recent import Recent
from edgenode.storage.durable import make_folder, write_file
from edgenode.storage.embedded_catalog import EmbeddedCatalog
from edgenode.storage.embedded_objects import EmbeddedObjects
from edgenode.storage.locks import locked

OBJECTS_AT_ONCE = 64
GATHER_SECONDS = 0.1
RETRY_SECONDS = 2
RECLAIM_SECONDS = 10

log = logging.getLogger(__name__)


class Seen(msgspec.Struct, frozen=True):
    """What this folder last knew of the catalog in CouchDB. Without the file, the index is rebuilt."""

    identity: str = ""
    newest: str = ""
    era: str = ""
    """Changes when that catalog is another, or has lost `newest`, as one put back from a backup has."""


class Spool:
    def __init__(self, folder: Path, address: Address) -> None:
        make_folder(folder)
        self.address = address
        self.problem = NO_MESSAGE
        """Why the last attempt left something in the spool, or found no CouchDB."""
        self._folder = folder
        self.erased_marker = folder / "erased"
        """Exists while CouchDB still has the old revisions of erased documents."""
        self.client = Client(address, LoginGate(folder, address))
        self.local_catalog = EmbeddedCatalog(folder / "catalog.sqlite")
        self.local_objects = EmbeddedObjects(folder / "objects")
        self.remote_catalog = CouchCatalog(self.client)
        self.remote_objects = CouchObjects(self.client, folder)
        self.recent = Recent(folder / "recent")
        self._checked_at_outage = -1
        self._written = threading.Event()
        self._closing = threading.Event()
        self._is_resident = False
        self._starting = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="spool", daemon=True)

    def keep_draining(self) -> None:
        """Makes the thread drain all the time, including what commands and earlier runs left."""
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
            raise Unavailable(
                "{count} documents stay in the spool, such as {id}. {reason}",
                count=len(refused),
                id=id_,
                reason=reason,
            )

    def move_objects(self, names: Sequence[str]) -> None:
        """Moves objects from the spool to CouchDB. The caller holds the "moving" lock."""
        files, stamps = {}, {}
        for name in names:
            with suppress(NotFound), self.local_objects.open(name) as file:
                files[name], stamps[name] = Path(file.name), _stamp(os.fstat(file.fileno()))
        if files:
            self.remote_objects.put(files)
            with self.lock("naming"):
                # A blob that was replaced meanwhile stays, for the next round.
                moved = {name: path for name, path in files.items() if _stamp(path.stat()) == stamps[name]}
                self.recent.forget(moved)
                if self._is_resident:  # after a command, nobody would trim them
                    self.recent.keep(moved)
                self.local_objects.delete(list(moved))

    def backlog(self) -> tuple[int, int]:
        """About how many documents, and how many objects, CouchDB has yet to get."""
        first = self.local_catalog.changes("", 1)
        return len(first.documents) + first.pending, sum(1 for _ in self.local_objects.names())

    def era(self) -> str:
        with suppress(Unavailable):
            self._check_remote()
        return self.seen().era

    def lock(self, name: str, mode: int = fcntl.LOCK_EX) -> AbstractContextManager[None]:
        return locked(self._folder / f"{name}.lock", mode)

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
        reclaim_at = took = 0.0
        # What came during a long round has gathered already.
        while not self._closing.wait(RETRY_SECONDS if self.problem else max(0, GATHER_SECONDS - took)):
            was_written = self._written.is_set()
            self._written.clear()
            began = time.monotonic()
            self._attempt()
            took = time.monotonic() - began
            if time.monotonic() - reclaim_at > (1 if was_written else RECLAIM_SECONDS):
                reclaim_at = time.monotonic()
                with suppress(Unavailable, OutOfSpace, OSError):
                    if self._is_resident:
                        self.recent.trim()
                    self.remote_objects.reclaim()
            if not self.problem:
                self._written.wait(RETRY_SECONDS)

    def _attempt(self) -> None:
        try:
            self.drain()
            problem = NO_MESSAGE
        except (EdgenodeError, OSError) as error:
            problem = message_of(error)
        except Exception as error:  # the thread must outlive an answer that nobody foresaw
            problem = message(
                "Writing to CouchDB failed with {error}. See its log.", error=type(error).__name__
            )
        if problem != self.problem and not self._is_cut_short():
            if problem:
                log.warning("%s What arrives is safe in the spool, and moves on by itself.", problem)
            else:
                log.info("CouchDB is back, and the spool has drained.")
        self.problem = problem

    def _is_cut_short(self) -> bool:
        """Whether to stop before the spool is empty: a stopping node does, a command does not."""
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
                    self._remember(msgspec.structs.replace(self.seen(), newest=stored[-1]))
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
        seen = self.seen()
        identity = self.remote_catalog.identity()
        if identity != seen.identity or (seen.newest and not self.remote_catalog.ever_held(seen.newest)):
            with self.lock("seen"):
                if self.seen().era == seen.era:
                    self._remember(Seen(identity, "", secrets.token_hex(8)))
        self._checked_at_outage = outages

    def seen(self) -> Seen:
        try:
            return msgspec.json.decode((self._folder / "seen.json").read_bytes(), type=Seen)
        except (FileNotFoundError, msgspec.DecodeError):
            return Seen()

    def _remember(self, seen: Seen) -> None:
        write_file(self._folder / "seen.json", msgspec.json.encode(seen))


def _stamp(stat: os.stat_result) -> tuple[int, int]:
    return stat.st_ino, stat.st_mtime_ns
