"""The catalog and the objects as a node on CouchDB sees them: what is in its spool, and what has left it.

Reads look in the spool first and in CouchDB second. Things move only that way, and leave the spool last,
so nothing is ever missed.
"""

import fcntl
import heapq
import itertools
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from edgenode.model.documents import Document
from edgenode.model.errors import NotFound, Unavailable
from edgenode.storage.couch.objects import DIGEST_CHARS
from edgenode.storage.couch.spool import Spool
from edgenode.storage.interface import Changes

_POLL_SECONDS = 0.05


class SpooledCatalog:
    """The spool's catalog and CouchDB's as one.

    A sequence is `<era> <the spool's> <CouchDB's>`. A document appears in the feed of both.
    """

    def __init__(self, spool: Spool) -> None:
        self.spool = spool
        self._local, self._remote = spool.local_catalog, spool.remote_catalog
        self._read_to = "", ""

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
        room = limit - len(local.documents)
        remote = self._remote_changes(remote_seq, room) if room else Changes([], remote_seq, 1)
        documents = {document.id: document for document in (*local.documents, *remote.documents)}
        sequence = f"{era} {local.last_seq} {remote.last_seq}"
        return Changes(list(documents.values()), sequence, local.pending + remote.pending)

    def wait(self, since: str, timeout: float) -> bool:
        _, local_seq, remote_seq = self._split(since)
        deadline = time.monotonic() + timeout
        while not self._remote.wait(remote_seq, 0):
            left = deadline - time.monotonic()
            if self._local.wait(local_seq, max(0, min(left, _POLL_SECONDS))):
                break
            if left <= 0:
                return False
        return True

    def erase(self, ids: Sequence[str]) -> None:
        with self.spool.lock("moving"):
            self._remote.erase(ids)
            if ids:
                self.spool.erased_marker.touch()
            self._local.erase(ids)

    def close(self) -> None:
        self.spool.close()

    def _remote_changes(self, since: str, limit: int) -> Changes:
        # Every query asks this first. An open long poll answers for other folders' writes, but may be a
        # moment late, which would hide what has just left this folder's spool.
        newest = self.spool.seen().newest
        if self._read_to == (since, newest) and self._remote.is_quiet(since):
            return Changes([], since, 0)
        try:
            changes = self._remote.changes(since, limit)
        except Unavailable:
            return Changes([], since, 0)
        if not changes.pending:
            self._read_to = changes.last_seq, newest
        return changes

    def _split(self, sequence: str) -> tuple[str, str, str]:
        era, parts = self.spool.era(), sequence.split(" ", 2)
        return (era, parts[1], parts[2]) if len(parts) == 3 and parts[0] == era else (era, "", "")


class SpooledObjects:
    is_remote = True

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
                raise NotFound("Object {name} is here in another form.", name=name) from None
            raise

    def open_local(self, name: str) -> BinaryIO:
        with suppress(NotFound):
            return self._local.open(name)
        return self._spool.recent.open(name)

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
            self._spool.recent.forget(names)
            self._local.delete(names)

    def close(self) -> None:
        self._spool.close()

    def _other_forms(self, names: Sequence[str]) -> list[str]:
        digests, given = _digests(names), set(names)
        return [name for name in self._local.names() if name[:DIGEST_CHARS] in digests and name not in given]


def _digests(names: Iterable[str]) -> set[str]:
    return {name[:DIGEST_CHARS] for name in names}
