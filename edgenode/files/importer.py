"""Imports files on every core, and remembers which, so that a second run goes on where the first stopped."""

import hashlib
import logging
import multiprocessing
import os
import signal
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import IO, BinaryIO, Literal

from pydicom.uid import UID

from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.archive.ingest import Source
from edgenode.archive.local_node import LocalNode
from edgenode.archive.staging import scratch_file
from edgenode.dicom import streams
from edgenode.dicom.capture import content as capture
from edgenode.dicom.header import read_header
from edgenode.dicom.part10 import Located, locate
from edgenode.dicom.scanner import PIXEL_TAGS, Scanner
from edgenode.files import captures, sources, unpacking
from edgenode.files.sources import Entry
from edgenode.model.attributes import SOP_CLASS_UID, SOP_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.documents import VIA_IMPORT
from edgenode.model.errors import BadDicom, Corrupt, NotHeld, Refused, Unavailable
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.storage.durable import needing_space

_MIGRATIONS = (
    "CREATE TABLE imported (file BLOB PRIMARY KEY, study TEXT NOT NULL, digest TEXT NOT NULL) WITHOUT ROWID;",
)
_PIXEL_KEYS = frozenset({"7FE00008", "7FE00009", "7FE00010", "00287FE0"})
_MAX_PADDING_BYTES = 8
_BLANK_END_BYTES = 64
_MAX_DEPTH = 4
_BATCH = 32
NEEDS_A_PATIENT = message(
    "It is not DICOM, but a photo, a clip or a PDF. Say whose it is, to make a study of it."
)
# A worker takes about as long to start as this many files take to store.
_FILES_PER_WORKER = 128


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of one file. `ignored` held no instance, so nothing is lost; `refused` may hold one."""

    state: Literal["stored", "duplicate", "ignored", "refused"]
    reason: Message = NO_MESSAGE
    study: str = ""
    digest: str = ""


@dataclass
class Tally:
    states: Counter[str] = field(default_factory=Counter)
    skipped: dict[str, list[str]] = field(default_factory=dict)
    """The names of the files that were not stored, by reason."""
    warned: dict[str, list[str]] = field(default_factory=dict)
    """The same for those that were stored with a warning."""
    studies: set[str] = field(default_factory=set)

    def add(self, name: str, outcome: Outcome) -> None:
        self.states[outcome.state] += 1
        if outcome.study:
            self.studies.add(outcome.study)
        if outcome.reason:
            (self.warned if outcome.study else self.skipped).setdefault(str(outcome.reason), []).append(name)


def store_file(archive: Archive, stream: BinaryIO, via: str, charset: str = "") -> Outcome:
    """Stores one seekable file, with or without preamble and file meta."""
    try:
        located = locate(stream)
    except BadDicom as error:
        stream.seek(0)
        start = stream.read(132)
        if not start:
            return Outcome("ignored", message("It is empty."))
        if start.startswith(b"\x89HDF"):
            return Outcome(
                "ignored", message("It is HDF5. If edgenode wrote it, use `edgenode hdf5 import`.")
            )
        return (
            Outcome("refused", error.message)
            if start[128:] == b"DICM"
            else Outcome("ignored", message("It is not DICOM."))
        )
    if located.sop_class == sources.DIRECTORY_CLASS:
        return Outcome("ignored", message("It is the directory of a medium, not an instance."))
    stream.seek(located.offset)
    source = Source(via=via, sop_class=located.sop_class, charset=charset)
    try:
        with ingest.intake(archive, located.syntax, source) as incoming:
            incoming.upload.copy(stream)
            warning = _check_pixels(archive, incoming.upload.readable(), located)
            stored = incoming.finish()
    except BadDicom as error:
        return Outcome("refused", error.message)
    return Outcome("duplicate" if stored.duplicate else "stored", warning, stored.study, stored.digest)


def lacks_pixels(header: Json, sop_class: str) -> bool:
    """Whether an image has no pixel data. A copy that paused between two elements is otherwise valid."""
    name = UID(text_of(header, SOP_CLASS_UID) or sop_class).name
    return "Image Storage" in name and _PIXEL_KEYS.isdisjoint(header)


def _check_pixels(archive: Archive, data_set: BinaryIO, located: Located) -> Message:
    """Returns a warning for an image with no pixel data. Raises `BadDicom` if it is surely half copied."""
    try:
        scanner = Scanner(data_set, located.syntax)
        header = {} if scanner.find(*PIXEL_TAGS) else read_header(data_set, located.syntax).json
        is_unfilled = not header and _is_unfilled_copy(archive, data_set, scanner)
    except BadDicom:
        return NO_MESSAGE  # ingest says what is wrong, and keeps the bytes aside
    if is_unfilled:
        raise BadDicom("The image was only half copied: it ends in zeros. The whole one is here already.")
    if not (header and lacks_pixels(header, located.sop_class)):
        return NO_MESSAGE
    archive.try_catch_up_index()
    versions = archive.index.instances.stored_here(text_of(header, SOP_UID))
    # Some programs give a copy its whole length first, and fill it afterwards.
    if scanner.junk > _MAX_PADDING_BYTES or any(one.size > scanner.size for one in versions):
        raise BadDicom("The image was only half copied: it ends before its pixel data. Copy it again.")
    return message("The image has no pixel data. If its copy was cut short, copy and import it again.")


def _is_unfilled_copy(archive: Archive, data_set: BinaryIO, scanner: Scanner) -> bool:
    """Whether this is an image that the node holds, with zeros in place of its end.

    As the later version, it would otherwise replace the whole one.
    """
    size = data_set.seek(0, os.SEEK_END)
    is_blank = not any(streams.read_up_to(data_set, max(size - _BLANK_END_BYTES, 0), _BLANK_END_BYTES))
    if not (is_blank and (element := scanner.find(int(SOP_UID, 16)))):
        return False
    sop_uid = scanner.read(element.offset, min(element.length, 256)).decode("latin-1").strip(" \0")
    if sop_uid in archive.just_stored:
        archive.try_catch_up_index()
    for version in archive.index.instances.stored_here(sop_uid):
        if version.held and version.size == size:
            with suppress(NotHeld, Corrupt), archive.open_object(version.study, version.digest) as whole:
                if _is_blanked(data_set, whole, size):
                    return True
    return False


def _is_blanked(copy: BinaryIO, whole: BinaryIO, size: int) -> bool:
    """Whether the two differ, and the copy has only zeros from the first difference on."""
    differs = False
    for start in range(0, size, streams.CHUNK_BYTES):
        ours, theirs = (streams.read_up_to(one, start, streams.CHUNK_BYTES) for one in (copy, whole))
        if not (b"" if differs else theirs).startswith(ours.rstrip(b"\0")):
            return False
        differs |= ours != theirs
    return differs


def store_entries(
    archive: Archive,
    entries: Iterable[Entry],
    via: str,
    charset: str = "",
    destination: captures.Destination | None = None,
) -> Iterator[tuple[Entry, Outcome]]:
    """Stores what `sources.entries` found, in this thread. A full disk ends it with `OutOfSpace`.

    An entry that is itself an archive gives an outcome for each file in it. Photos, clips and PDFs are
    stored only with a `destination`, since a patient's CD is full of those that are no study.
    """
    return _Importer(archive, via, charset, destination, 0).entries(entries)


@dataclass(frozen=True)
class _Importer:
    archive: Archive
    via: str
    charset: str
    destination: captures.Destination | None
    depth: int
    """How many archives lie around what is being read."""

    def entries(self, entries: Iterable[Entry]) -> Iterator[tuple[Entry, Outcome]]:
        with closing(sources.Opener()) as opener:
            for entry in entries:
                if entry.problem:
                    yield entry, Outcome("refused", entry.problem)
                    continue
                try:
                    with opener.open(entry) as stream:
                        yield from self._file(entry, stream)
                except OSError as error:
                    yield entry, Outcome("refused", sources.unreadable(error))
                except sources.ZIP_ERRORS:
                    yield entry, Outcome("refused", sources.DAMAGED_ZIP)
                except (Corrupt, Refused) as error:
                    yield entry, Outcome("refused", error.message)

    def _file(self, entry: Entry, stream: BinaryIO) -> Iterator[tuple[Entry, Outcome]]:
        head = streams.read_up_to(stream, 0, unpacking.HEAD_BYTES)
        kind = unpacking.kind_of(head)
        if captured := capture.kind_of(head):
            yield entry, self._capture(stream, captured)
        elif not kind:
            yield entry, self._other(stream)
        elif kind == "zip" and entry.member is None:  # `sources.expanded` has passed it over
            yield entry, Outcome("ignored", message("It is a Java program."))
        elif kind == "unsupported" or self.depth >= _MAX_DEPTH:
            why = message("It is an archive or disc image that cannot be read here: unpack it first.")
            yield entry, Outcome("refused", why)
        else:
            stream.seek(0)
            for name, content in [("", stream)] if kind == "zip" else unpacking.members(stream):
                yield from self._member(entry.inside(name), content)

    def _capture(self, stream: BinaryIO, kind: capture.Kind) -> Outcome:
        if not self.destination:
            return Outcome("ignored", NEEDS_A_PATIENT)
        try:
            digest, is_known = captures.store(self.archive, stream, kind, self.destination)
        except BadDicom as error:
            return Outcome("refused", error.message)
        return Outcome("duplicate" if is_known else "stored", NO_MESSAGE, self.destination.study, digest)

    def _other(self, stream: BinaryIO) -> Outcome:
        if not self.destination:
            return store_file(self.archive, stream, self.via, self.charset)
        with suppress(BadDicom):
            locate(stream)
            return Outcome("refused", message("It is DICOM, and names its own patient. Send it by itself."))
        return Outcome("refused", message("It is not a JPEG, PNG, HEIC, WebP, PDF or MP4 file."))

    def _member(self, entry: Entry, content: IO[bytes]) -> Iterator[tuple[Entry, Outcome]]:
        """Imports a file that can be read only once, by way of a scratch file."""
        with scratch_file(self.archive) as (path, file):
            with unpacking.reporting_damage(), needing_space():
                while chunk := content.read(streams.CHUNK_BYTES):
                    self.archive.ensure_space()
                    file.write(chunk)
                file.flush()
            inner = replace(self, depth=self.depth + 1)
            for found, outcome in inner.entries(sources.expanded(Entry(path, file.tell()))):
                yield entry.inside(found.member_name), outcome


def run(local: LocalNode, entries: Sequence[Entry], charset: str = "") -> Iterator[tuple[Entry, Outcome]]:
    """Imports entries, and yields each outcome.

    One that an earlier run stored, and is unchanged, is not read.
    """
    local.private.ensure("imported", _MIGRATIONS)
    local.archive.try_catch_up_index()
    waiting = []
    for entry in entries:
        row = local.private.one("SELECT study, digest FROM imported WHERE file = ?", (_key(entry),))
        if row and _is_kept(local.archive, *row):
            yield entry, Outcome("duplicate", NO_MESSAGE, *row)
        else:
            waiting.append(entry)
    batches = [waiting[start : start + _BATCH] for start in range(0, len(waiting), _BATCH)]
    workers = min(_cores(), -(-len(waiting) // _FILES_PER_WORKER))
    if workers > 1:
        yield from _in_workers(local.folder, workers, charset, batches)
    else:
        for batch in batches:
            yield from _store_batch(local, charset, batch)
    local.archive.try_catch_up_index()


def _in_workers(
    folder: Path, workers: int, charset: str, batches: list[list[Entry]]
) -> Iterator[tuple[Entry, Outcome]]:
    # A forked child must not share its parent's SQLite connections.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        for outcomes in pool.map(partial(_work, folder, charset), batches):
            yield from outcomes
    except BrokenProcessPool:
        raise Unavailable("A worker process was killed. Run the import again to resume it.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable(logging.WARNING)
    threading.Thread(target=follow_parent, daemon=True).start()


_site_of_worker = cache(LocalNode)


def _work(folder: Path, charset: str, batch: list[Entry]) -> list[tuple[Entry, Outcome]]:
    return _store_batch(_site_of_worker(folder), charset, batch)


def _store_batch(local: LocalNode, charset: str, batch: list[Entry]) -> list[tuple[Entry, Outcome]]:
    outcomes = list(store_entries(local.archive, batch, VIA_IMPORT, charset))
    with local.private.write() as db:
        rows = [
            (_key(entry), outcome.study, outcome.digest)
            for entry, outcome in outcomes
            if outcome.digest and not entry.nested
        ]
        db.executemany("REPLACE INTO imported VALUES (?, ?, ?)", rows)
    local.archive.try_catch_up_index()
    return outcomes


def _is_kept(archive: Archive, study: str, digest: str) -> bool:
    instance = archive.index.instances.get(study, digest)
    return bool(instance and instance.held and archive.blobs.present([digest]))


def _key(entry: Entry) -> bytes:
    """The key under which a file is remembered. It is a hash, since people name files after patients."""
    identity = os.fsencode(f"{entry.path.absolute()}\0{entry.member}\0{entry.stamp}")
    return hashlib.sha256(identity).digest()[:16]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
