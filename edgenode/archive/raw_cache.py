"""Raw copies of packed objects, as files in `raw/`, which are many times quicker to read.

They are only a cache: never synced to disk, checked like any raw object when read, and deleted at will.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from edgenode.model.errors import NotFound

FOLDER = "raw"
_MISSES_REMEMBERED = 5000


class RawCache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder / FOLDER
        self.on_miss: Callable[[], object] = bool
        self._lock = threading.Lock()
        self._bytes: int | None = None
        self.misses: deque[str] = deque(maxlen=_MISSES_REMEMBERED)
        """The digests that users have had to unpack, until the service that fills the cache takes them."""

    def path(self, digest: str) -> Path:
        return self._folder / digest

    @property
    def total_bytes(self) -> int:
        """What other processes add or delete counts only after the next `trim`."""
        with self._lock:
            if self._bytes is None:
                self._bytes = sum(stat.st_size for _, stat in self._files())
            return self._bytes

    def open(self, digest: str) -> BinaryIO:
        try:
            return open(f"{self._folder}/{digest}", "rb", 0)
        except OSError:
            raise NotFound("Object {name} is not stored here.", name=digest) from None

    def record_use(self, digest: str) -> None:
        with suppress(OSError):
            os.utime(f"{self._folder}/{digest}")

    def record_miss(self, digest: str) -> None:
        is_first = not self.misses
        self.misses.append(digest)
        if is_first:
            self.on_miss()

    def add(self, digest: str, file: Path) -> None:
        """Links a file in. Hold the archive's removal lock, so that nothing erased comes back."""
        with self._lock, suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            os.link(file, self.path(digest))
            if self._bytes is not None:
                self._bytes += file.stat().st_size

    def delete(self, digests: Iterable[str]) -> None:
        with self._lock:
            for digest in digests:
                with suppress(FileNotFoundError):
                    size = self.path(digest).stat().st_size
                    self.path(digest).unlink()
                    if self._bytes is not None:
                        self._bytes = max(0, self._bytes - size)

    def digests(self) -> list[str]:
        return [digest for digest, _ in self._files()]

    def trim(self, most_bytes: float, unread: Collection[str] = ()) -> int:
        """Deletes the least recently used copies, the `unread` ones last. Returns the bytes freed."""
        with self._lock:
            files = sorted(self._files(), key=lambda file: (file[0] in unread, file[1].st_mtime_ns))
            before = self._bytes = sum(stat.st_size for _, stat in files)
            for digest, stat in files:
                if self._bytes <= most_bytes:
                    break
                self.path(digest).unlink(missing_ok=True)
                self._bytes -= stat.st_size
            return before - self._bytes

    def _files(self) -> list[tuple[str, os.stat_result]]:
        files = []
        with suppress(FileNotFoundError), os.scandir(self._folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    files.append((entry.name, entry.stat()))
        return files
