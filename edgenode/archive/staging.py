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
    def __init__(self, archive: Archive, path: Path, file: BinaryIO) -> None:
        self.path = path
        self.file = file
        self._archive = archive
        self._hasher = Hasher()

    def write(self, chunk: bytes | bytearray | memoryview) -> None:
        with needing_space():
            self.file.write(chunk)
        self._hasher.update(chunk)

    def copy(self, stream: BinaryIO) -> None:
        while chunk := stream.read(CHUNK_BYTES):
            self.write(chunk)

    def end(self) -> ObjectRef:
        """Flushes the file, which can then be read, and returns its digest and size."""
        with needing_space():
            self.file.flush()
        digest, checksums = self._hasher.result()
        self._archive.blobs.cache_checksums(digest, checksums)
        return ObjectRef(digest, checksums.size)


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
