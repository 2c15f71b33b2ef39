"""Reads and writes an object's bytes by digest, in whichever form they are stored: raw, packed or both."""

import io
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import BinaryIO, Generic, TypeVar

from edgenode.archive import checksums
from edgenode.archive.checksums import PIECE_BYTES, Checksums
from edgenode.archive.raw_cache import RawCache
from edgenode.dicom.packing.container import open_packed
from edgenode.dicom.packing.pieces import PieceReader
from edgenode.dicom.streams import read_up_to
from edgenode.model.errors import Corrupt, NotFound, OutOfSpace, Unavailable
from edgenode.storage.interface import Objects

_READS_REMEMBERED = 20_000
_CHECKSUMS_REMEMBERED = 10_000

T = TypeVar("T")


class Form(StrEnum):
    """The forms in which an object is stored. Each value is the suffix of its blob's name."""

    RAW = ""
    PACKED = ".pack"


class Blobs:
    def __init__(self, objects: Objects, raw_cache: RawCache, on_damage: Callable[[], None]) -> None:
        self._objects = objects
        self.raw_cache = raw_cache
        self._on_damage = on_damage
        self.damage_reports: deque[str] = deque(maxlen=_READS_REMEMBERED)
        """The digests that readers found damaged, until the repair service takes them."""
        self._read = _Recent[float](_READS_REMEMBERED)
        self._checksums = _Recent[Checksums](_CHECKSUMS_REMEMBERED)

    def put(self, files: Mapping[str, Path], form: Form = Form.RAW) -> None:
        """Stores files durably, each under the digest of its original bytes."""
        self._objects.put({digest + form: path for digest, path in files.items()})

    def cache_checksums(self, digest: str, known: Checksums) -> None:
        """Remembers an object's quick checksums, so that the next read needs no SHA-256."""
        self._checksums.set(digest, known)

    def report_damage(self, digest: str) -> None:
        self.damage_reports.append(digest)
        self._on_damage()

    def open(self, digest: str, *, keep_raw: bool = True) -> BinaryIO:
        """Opens the original bytes, seekable. Raises `NotFound`; it and the reader raise `Corrupt`.

        Background work clears `keep_raw`, so that its reads do not count as use of the object.
        """
        if keep_raw:
            self._read.set(digest, time.monotonic())
        objects = self._objects
        if copy := self.open_local(digest) if objects.is_remote else self._open_cached(digest):
            if keep_raw:
                self.raw_cache.record_use(digest)
            return copy
        try:
            return self._open_raw(digest, objects.open if objects.is_remote else objects.open_local)
        except NotFound:
            packed = self._open_packed(digest)
            if keep_raw:
                self.raw_cache.record_miss(digest)
            return packed
        except Corrupt:
            return self._fallback_to_packed(digest)

    def open_local(self, digest: str) -> BinaryIO | None:
        """Opens the original bytes if this machine's disk has them raw and intact."""
        try:
            return self._open_raw(digest, self._objects.open_local)
        except (NotFound, Corrupt):
            return self._open_cached(digest)

    def restore_from_cache(self, digest: str) -> None:
        """Stores the cached raw copy, if there is an intact one. For an object that is damaged or missing."""
        with suppress(NotFound, OSError, OutOfSpace), self.raw_cache.open(digest) as copy:
            if digest_of(copy) == digest:
                self.put({digest: self.raw_cache.path(digest)})

    def open_form(self, digest: str, form: Form) -> BinaryIO:
        """Opens one form as it is stored, unchecked. The caller must verify the digest."""
        return self._objects.open(digest + form)

    def forms(self, digests: Sequence[str]) -> dict[str, dict[Form, int]]:
        """The size of each stored form, for each of these objects that is here."""
        sizes = self._objects.sizes([digest + form for digest in digests for form in Form])
        found = {d: {form: sizes[d + form] for form in Form if d + form in sizes} for d in digests}
        return {digest: forms for digest, forms in found.items() if forms}

    def present(self, digests: Sequence[str]) -> set[str]:
        raw: set[str] = set()
        unasked = list(Form)
        with suppress(Unavailable):  # what has just come is found without asking CouchDB
            raw, unasked = set(self._objects.sizes(digests)), [Form.PACKED]
        names = {digest + form: digest for digest in digests if digest not in raw for form in unasked}
        return raw | {names[name] for name in self._objects.sizes(list(names))}

    def stored_bytes(self, digests: Sequence[str]) -> dict[str, int]:
        """The space that each of these objects takes, if it is here."""
        return {digest: sum(forms.values()) for digest, forms in self.forms(digests).items()}

    def seconds_unread(self, digest: str) -> float:
        """The time since this process last opened the object for a user."""
        return time.monotonic() - (self._read.get(digest) or float("-inf"))

    def is_intact(self, digest: str, forms: Sequence[Form] = tuple(Form)) -> bool:
        """Whether one of these forms gives the object's bytes, read afresh."""
        for form in forms:
            with suppress(NotFound, Corrupt), self.open_form(digest, form) as stream:
                if digest_of(open_packed(stream) if form is Form.PACKED else stream) == digest:
                    return True
        return False

    def delete(self, digests: Sequence[str], forms: Sequence[Form] = tuple(Form)) -> None:
        if set(forms) == set(Form):
            self.raw_cache.delete(digests)
        self._objects.delete([digest + form for digest in digests for form in forms])

    def _open_cached(self, digest: str) -> BinaryIO | None:
        try:
            return self._open_raw(digest, self.raw_cache.open)
        except (Corrupt, OSError):
            self.raw_cache.delete([digest])
        except NotFound:
            pass
        return None

    def _open_raw(self, digest: str, opener: Callable[[str], BinaryIO]) -> BinaryIO:
        with opener(digest) as stream:
            size = stream.seek(0, io.SEEK_END)
            if size < PIECE_BYTES:
                whole = io.BytesIO(read_up_to(stream, 0, size))
                if not self._checksums_for(digest, whole).fits(0, whole.getvalue()):
                    raise _damaged(digest)
                whole.seek(0)
                return whole
            known = self._checksums_for(digest, stream)
        reader = _Checked(opener(digest), known, partial(self._fallback_to_packed, digest))
        return io.BufferedReader(reader)

    def _checksums_for(self, digest: str, stream: BinaryIO) -> Checksums:
        known = self._checksums.get(digest)
        if not (known and known.size == stream.seek(0, io.SEEK_END)):
            stream.seek(0)
            found, known = checksums.of_stream(stream)
            if found != digest:
                raise _damaged(digest)
            self.cache_checksums(digest, known)
        return known

    def _open_packed(self, digest: str) -> BinaryIO:
        return open_packed(self.open_form(digest, Form.PACKED), on_damage=partial(self.report_damage, digest))

    def _fallback_to_packed(self, digest: str) -> BinaryIO:
        """Opens the packed form after the raw one has failed, or reports the object as damaged."""
        with suppress(NotFound):
            return self._open_packed(digest)
        if self.present([digest]):
            self.report_damage(digest)
        raise _damaged(digest)


class _Checked(PieceReader):
    """Checks each piece of a raw form as it is read, and goes on from the packed form if one fails.

    That also covers a raw form that is deleted meanwhile, which not every back end hides from its readers.
    """

    def __init__(self, stream: BinaryIO, known: Checksums, fallback: Callable[[], BinaryIO]) -> None:
        super().__init__(stream)
        self.size = known.size
        self._known = known
        self._fallback = fallback

    def piece_at(self, position: int) -> tuple[int, bytes]:
        number = position // PIECE_BYTES
        try:
            return number * PIECE_BYTES, self._read(number)
        except (NotFound, Corrupt):
            self.source.close()
            self.source = self._fallback()
            return number * PIECE_BYTES, self._read(number)

    def _read(self, number: int) -> bytes:
        self.source.seek(number * PIECE_BYTES)
        data = self.source.read(PIECE_BYTES)
        if not self._known.fits(number, data):
            raise Corrupt("An object has changed on this node's disk. Run `edgenode check`.")
        return data


class _Recent(Generic[T]):
    """A small thread-safe cache that keeps the values of the most recent digests."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._values: OrderedDict[str, T] = OrderedDict()
        self._lock = threading.Lock()

    def set(self, digest: str, value: T) -> None:
        with self._lock:
            self._values[digest] = value
            self._values.move_to_end(digest)
            if len(self._values) > self._limit:
                self._values.popitem(last=False)

    def get(self, digest: str) -> T | None:
        return self._values.get(digest)


def _damaged(digest: str) -> Corrupt:
    return Corrupt(
        "Object {digest} is damaged on this node. Run `edgenode check` to fetch it again.", digest=digest
    )


def digest_of(stream: BinaryIO) -> str:
    return checksums.of_stream(stream)[0]
