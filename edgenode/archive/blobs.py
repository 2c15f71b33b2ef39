"""An object's bytes by digest, whatever form they rest in."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from edgenode.model.errors import Corrupt, NotFound
from edgenode.storage.interface import Objects

CHUNK_BYTES = 1 << 20


class Blobs:
    def __init__(self, objects: Objects) -> None:
        self._objects = objects

    def put(self, files: Mapping[str, Path]) -> None:
        """Stores files durably, each under the digest of its bytes."""
        self._objects.put(files)

    def open(self, digest: str) -> BinaryIO:
        """The original bytes, seekable. Raises `NotFound`."""
        return self._objects.open(digest)

    def present(self, digests: Sequence[str]) -> set[str]:
        return set(self._objects.sizes(digests))

    def stored_bytes(self, digests: Sequence[str]) -> dict[str, int]:
        """The room that each of these objects takes, if it is here."""
        return self._objects.sizes(digests)

    def is_intact(self, digest: str) -> bool:
        try:
            with self.open(digest) as stream:
                return digest_of(stream) == digest
        except (NotFound, Corrupt):
            return False

    def delete(self, digests: Sequence[str]) -> None:
        self._objects.delete(digests)


def digest_of(stream: BinaryIO) -> str:
    hasher = hashlib.sha256()
    while chunk := stream.read(CHUNK_BYTES):
        hasher.update(chunk)
    return hasher.hexdigest()
