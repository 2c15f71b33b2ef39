"""An object's bytes by digest, whatever form they rest in: raw, packed, or for a while both."""

import hashlib
import io
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from edgenode.dicom.packing.container import open_packed
from edgenode.model.errors import Corrupt, NotFound
from edgenode.storage.interface import Objects

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

CHUNK_BYTES = 1 << 20
_IN_MEMORY_BYTES = 2 << 20
# A viewer opens a large object once for each frame, and cannot wait for it to be hashed each time.
_TRUSTED_SECONDS = 120
_READS_REMEMBERED = 20_000


class Form(StrEnum):
    """Each is the suffix of its blob's name."""

    RAW = ""
    PACKED = ".pack"


class Blobs:
    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self.on_damage: Callable[[str], None] = lambda digest: None
        """Hears of each object that a reader finds damaged, on the reader's thread."""
        self._read = _Times()
        self._hashed = _Times()

    def put(self, files: Mapping[str, Path], form: Form = Form.RAW) -> None:
        """Stores files durably, each under the digest of its original bytes."""
        self._objects.put({digest + form: path for digest, path in files.items()})

    def open(self, digest: str, *, keep_raw: bool = True) -> BinaryIO:
        """The original bytes, seekable. Raises `NotFound`; it and the reader raise `Corrupt`.

        Background work clears `keep_raw`, so that it does not pass for somebody's interest in the object.
        """
        if keep_raw:
            self._read.note(digest)
        try:
            return self._open_raw(digest)
        except NotFound:
            return self._open_packed(digest)
        except Corrupt:
            with suppress(NotFound):
                return self._open_packed(digest)
            self.on_damage(digest)
            raise

    def open_form(self, digest: str, form: Form) -> BinaryIO:
        """The bytes as they rest, unchecked: for those who check them by the digest themselves."""
        return self._objects.open(digest + form)

    def forms(self, digests: Sequence[str]) -> dict[str, dict[Form, int]]:
        """For each of these objects that is here, the room that each of its forms takes."""
        sizes = self._objects.sizes([digest + form for digest in digests for form in Form])
        found = {d: {form: sizes[d + form] for form in Form if d + form in sizes} for d in digests}
        return {digest: forms for digest, forms in found.items() if forms}

    def present(self, digests: Sequence[str]) -> set[str]:
        return set(self.forms(digests))

    def stored_bytes(self, digests: Sequence[str]) -> dict[str, int]:
        """The room that each of these objects takes, if it is here."""
        return {digest: sum(forms.values()) for digest, forms in self.forms(digests).items()}

    def seconds_unread(self, digest: str) -> float:
        """Since this process last opened the object for somebody."""
        return self._read.age(digest)

    def is_intact(self, digest: str, forms: Sequence[Form] = tuple(Form)) -> bool:
        """Whether one of these forms gives the object's bytes, read afresh."""
        for form in forms:
            with suppress(NotFound, Corrupt), self.open_form(digest, form) as stream:
                if digest_of(open_packed(stream) if form is Form.PACKED else stream) == digest:
                    return True
        return False

    def delete(self, digests: Sequence[str], forms: Sequence[Form] = tuple(Form)) -> None:
        self._objects.delete([digest + form for digest in digests for form in forms])

    def _open_raw(self, digest: str) -> BinaryIO:
        with self.open_form(digest, Form.RAW) as stream:
            small = stream.seek(0, io.SEEK_END) <= _IN_MEMORY_BYTES
            stream.seek(0)
            if small:
                data = stream.read()
                _check(digest, hashlib.sha256(data).hexdigest())
                return io.BytesIO(data)
            if self._hashed.age(digest) > _TRUSTED_SECONDS:
                _check(digest, digest_of(stream))
                self._hashed.note(digest)
        reader = _Lasting(self.open_form(digest, Form.RAW), partial(self._open_packed, digest))
        return io.BufferedReader(reader)

    def _open_packed(self, digest: str) -> BinaryIO:
        return open_packed(self.open_form(digest, Form.PACKED), on_damage=partial(self.on_damage, digest))


class _Lasting(io.RawIOBase):
    """Reads on from the packed form if the raw one goes meanwhile, which not every back end hides."""

    def __init__(self, stream: BinaryIO, reopen: Callable[[], BinaryIO]) -> None:
        self._stream = stream
        self._reopen = reopen

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target, position = memoryview(buffer).cast("B"), self._stream.tell()
        try:
            data = self._stream.read(len(target))
        except (NotFound, Corrupt):
            self._stream.close()
            self._stream = self._reopen()
            self._stream.seek(position)
            data = self._stream.read(len(target))
        target[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._stream.close()
        super().close()


class _Times:
    """When something last happened to each of the most recent digests."""

    def __init__(self) -> None:
        self._times: OrderedDict[str, float] = OrderedDict()
        self._lock = threading.Lock()

    def note(self, digest: str) -> None:
        with self._lock:
            self._times[digest] = time.monotonic()
            self._times.move_to_end(digest)
            if len(self._times) > _READS_REMEMBERED:
                self._times.popitem(last=False)

    def age(self, digest: str) -> float:
        return time.monotonic() - self._times.get(digest, float("-inf"))


def _check(digest: str, found: str) -> None:
    if found != digest:
        raise Corrupt(f"Object {digest} is damaged on this node. Run `edgenode check` to fetch it again.")


def digest_of(stream: BinaryIO) -> str:
    hasher = hashlib.sha256()
    while chunk := stream.read(CHUNK_BYTES):
        hasher.update(chunk)
    return hasher.hexdigest()
