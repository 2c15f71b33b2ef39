"""Objects that have partly arrived. They outlive cuts and restarts, so that no byte has to come twice."""

import hashlib
import logging
import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from edgenode.archive import packing
from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form, digest_of
from edgenode.archive.local_node import LocalNode
from edgenode.dicom.packing import container
from edgenode.dicom.streams import CHUNK_BYTES
from edgenode.model.errors import Corrupt, EdgenodeError, NewerFormat, OutOfSpace
from edgenode.settings.packing import PackingSettings
from edgenode.storage.durable import make_folder, needing_space
from edgenode.sync.objects.frames import PACKED, RAW, Head, Key, Wanted
from edgenode.sync.trust.peers import Peer

_FOLDER = "partial"
_HEAD_LEVEL = 9
# What the table of a container may add to an object that did not shrink at all.
_TABLE_SHARE, _TABLE_BYTES = 0.01, 4096


log = logging.getLogger(__name__)


class Unusable(EdgenodeError):
    """What a peer sends of an object cannot be a part of it."""


@dataclass(frozen=True)
class Arrival:
    study: str
    digest: str
    size: int
    """Of the original bytes, as the catalog gives it."""
    form: Form
    path: Path

    @property
    def key(self) -> Key:
        return self.study, self.digest


class Partials:
    """One peer's partial objects.

    Bytes that another peer sent must not prove that this one has the object.
    """

    def __init__(self, local: LocalNode, peer: Peer) -> None:
        self._archive = local.archive_for(peer.scope.project)
        self._config = local.config
        self._peer = peer.name
        self._folder = self._archive.folder / _FOLDER
        make_folder(self._folder)

    def path(self, key: Key, form: str) -> Path:
        return self._folder / f"{self._stem(key)}.{form}"

    def writer(self) -> "Writer":
        return Writer(self)

    def resuming(self, wants: Sequence[Wanted]) -> list[Wanted]:
        """Adds to each want the form and offset to resume from. Of two forms begun, the later counts."""
        stems = [self._stem(want.key) for want in wants]
        begun: dict[str, list[tuple[int, str, int]]] = {stem: [] for stem in stems}
        for name in os.listdir(self._folder) if wants else ():
            stem, _, form = name.partition(".")
            if stem in begun:
                with suppress(FileNotFoundError):
                    stat = (self._folder / name).stat()
                    begun[stem].append((stat.st_mtime_ns, form, stat.st_size))

        def resumed(want: Wanted, stem: str) -> Wanted:
            found = max(begun[stem], default=None)
            return replace(want, form=found[1], offset=found[2]) if found else want

        return list(map(resumed, wants, stems))

    def commit(self, arrivals: Sequence[Arrival]) -> list[Arrival]:
        """Verifies, stores and confirms whole objects, and returns those whose bytes were wrong."""
        archive = self._archive
        with ExitStack() as stack:
            spares = [stack.enter_context(archive.scratch()) for _ in arrivals]
            copies = [stack.enter_context(archive.scratch()) for _ in arrivals]
            results = list(packing.threads.map(self._verified, arrivals, spares, copies))
            with archive.removal_lock():
                good = {
                    arrival.key: result
                    for arrival, result in zip(arrivals, results, strict=True)
                    # The study may have been withdrawn meanwhile.
                    if result and archive.index.feeds.want(self._peer, *arrival.key)
                }
                for form in {form for form, _ in good.values()}:
                    archive.blobs.put(
                        {key[1]: path for key, (its, path) in good.items() if its is form}, form
                    )
                if good:
                    archive.ingested_bytes += sum(path.stat().st_size for _, path in good.values())
                    archive.write_receipts(good, "held")
                for arrival, copy in zip(arrivals, copies, strict=True):
                    if arrival.key in good and good[arrival.key][0] is Form.PACKED and copy.exists():
                        archive.blobs.raw_cache.add(arrival.digest, copy)
        for _, digest in good:
            log.debug("Object %s came from %s, and is verified and stored.", digest, self._peer)
        # Only now: after a crash before this point, the whole object is still here to resume from.
        for arrival in arrivals:
            arrival.path.unlink(missing_ok=True)
        return [arrival for arrival, result in zip(arrivals, results, strict=True) if not result]

    def _verified(self, arrival: Arrival, spare: Path, copy: Path) -> tuple[Form, Path] | None:
        """The file to store, if the bytes are right. For a packed arrival, that is written to `spare`.

        What it unpacks to is written to `copy`, if the raw cache has room.
        """
        with suppress(FileNotFoundError, Corrupt, NewerFormat), arrival.path.open("rb") as arrived:
            if arrival.form is Form.RAW:
                with needing_space():  # side by side here, where the store would wait for each in turn
                    os.fsync(arrived.fileno())
                return (Form.RAW, arrival.path) if digest_of(arrived) == arrival.digest else None
            if not packing.unpacks_to(
                self._archive, arrived, arrival.digest, copy, arrival.size, is_awaited=True
            ):
                return None
            with needing_space(), spare.open("wb") as target:
                if self._config.get(PackingSettings).at_rest:
                    target.write(container.recode_head(arrived, arrival.size, _HEAD_LEVEL))
                    shutil.copyfileobj(arrived, target, CHUNK_BYTES)
                    return Form.PACKED, spare
                shutil.copyfileobj(container.open_packed(arrived, arrival.size), target, CHUNK_BYTES)
                return Form.RAW, spare
        return None

    def _stem(self, key: Key) -> str:
        owner = hashlib.sha256(f"{self._peer}\n{key[0]}".encode()).hexdigest()[:16]
        return f"{key[1]}-{owner}"


class Writer:
    """Appends a stream's bytes to the object that its last head named."""

    def __init__(self, partials: Partials) -> None:
        self._partials = partials
        self._open: tuple[Arrival, BinaryIO] | None = None
        self._left = 0

    def begin(self, head: Head, size: int) -> None:
        form = Form.PACKED if head.form.startswith(PACKED) else Form.RAW
        fits = head.size <= size * (1 + _TABLE_SHARE) + _TABLE_BYTES
        if not (fits if form is Form.PACKED else (head.form, head.size) == (RAW, size)):
            raise Unusable("The sender's copy is not of the size that the catalog gives.")
        path = self._partials.path(head.key, head.form)
        if head.offset and not (path.exists() and path.stat().st_size == head.offset):
            raise Unusable("The sender went on from another offset than the receiver is at.")
        if not head.offset:
            path.unlink(missing_ok=True)  # never written over: after a crash it may be the stored object
        with needing_space():
            self._open = Arrival(*head.key, size, form, path), path.open("ab")
        self._left = head.size - head.offset

    def write(self, data: bytes | memoryview) -> None:
        if self._open is None or len(data) > self._left:
            raise Unusable("The sender sent more of it than it had announced.")
        arrival, file = self._open
        try:
            with needing_space():
                file.write(data)
                file.flush()
        except OutOfSpace:
            arrival.path.unlink(missing_ok=True)
            raise
        self._left -= len(data)

    def take_if_whole(self) -> Arrival | None:
        if self._open is None or self._left:
            return None
        arrival = self._open[0]
        self.close()
        return arrival

    def close(self) -> None:
        if self._open:
            with suppress(OSError):  # closing flushes, which fails again on a full disk
                self._open[1].close()
        self._open = None


def clear_unwanted(archive: Archive) -> None:
    """Deletes the beginnings of objects that have since come another way, or been withdrawn."""
    if paths := list(archive.folder.glob(f"{_FOLDER}/*")):
        archive.index.catch_up()
    for path in paths:
        objects = archive.index.objects.with_digests([path.name.partition("-")[0]])
        if all(one.held or one.is_erased for one in objects):
            path.unlink(missing_ok=True)
