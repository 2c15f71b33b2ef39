"""Writes incoming bytes to a scratch file, and hashes them on the way."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from edgenode.archive.archive import Archive
from edgenode.archive.checksums import Hasher
from edgenode.dicom.streams import CHUNK_BYTES
from edgenode.model.documents import ObjectRef
from edgenode.storage.durable import needing_space


class StagedFile:
    """Small chunks are gathered, since each write and each hash lets another thread in, at a cost."""

    def __init__(self, archive: Archive, path: Path, file: BinaryIO) -> None:
        self.path = path
        self._file = file
        self._archive = archive
        self._hasher = Hasher()
        self._gathered: list[bytes] = []
        self._size = self._written = 0

    def write(self, chunk: bytes | bytearray | memoryview) -> None:
        self._gathered.append(bytes(chunk))
        self._size += len(chunk)
        if self._size - self._written >= CHUNK_BYTES:
            self._write_gathered()

    def copy(self, stream: BinaryIO) -> None:
        while chunk := stream.read(CHUNK_BYTES):
            self.write(chunk)

    def readable(self) -> BinaryIO:
        """Writes out all that has come, and returns the file to read it from."""
        self._write_gathered()
        return self._file

    def end(self) -> ObjectRef:
        """Writes out all that has come, and returns its digest and size."""
        self._write_gathered()
        digest, checksums = self._hasher.result()
        self._archive.blobs.cache_checksums(digest, checksums)
        return ObjectRef(digest, checksums.size)

    def _write_gathered(self) -> None:
        if self._gathered:
            data = b"".join(self._gathered)
            self._gathered, self._written = [], self._size
            with needing_space():
                self._file.write(data)
                self._file.flush()
            self._hasher.update(data)


@contextmanager
def staged_file(archive: Archive) -> Iterator[StagedFile]:
    with scratch_file(archive) as (path, file):
        yield StagedFile(archive, path, file)


@contextmanager
def scratch_file(archive: Archive) -> Iterator[tuple[Path, BinaryIO]]:
    archive.ensure_space()
    with archive.scratch() as path:
        with needing_space():
            file = path.open("w+b")
        try:
            yield path, file
        finally:
            with suppress(OSError):  # closing flushes, which fails again on a full disk
                file.close()
