"""Keeps local copies, for a short time, of objects that have just moved to CouchDB.

Each new image is read for its preview, for the uplink and for packing, and reading from CouchDB is slow. The
copies only save that time: CouchDB alone says what exists.
"""

import os
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from edgenode.model.errors import NotFound
from edgenode.storage.durable import make_folder

KEPT_SECONDS = 120
KEPT_BYTES = 256 << 20


class Recent:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        make_folder(folder)

    def keep(self, files: Mapping[str, Path]) -> None:
        for name, path in files.items():
            with suppress(OSError):
                os.link(path, self._folder / name)
        self.trim()

    def open(self, name: str) -> BinaryIO:
        try:
            return (self._folder / name).open("rb")
        except FileNotFoundError:
            raise NotFound("Object {name} has no copy in the spool.", name=name) from None

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            (self._folder / name).unlink(missing_ok=True)

    def trim(self) -> None:
        stats = {}
        for name in os.listdir(self._folder):
            with suppress(FileNotFoundError):
                stats[name] = os.stat(f"{self._folder}/{name}")
        total, now = 0, time.time()
        for name in sorted(stats, key=lambda name: -stats[name].st_mtime):
            total += stats[name].st_size
            if total > KEPT_BYTES or abs(now - stats[name].st_mtime) > KEPT_SECONDS:
                self.forget([name])
