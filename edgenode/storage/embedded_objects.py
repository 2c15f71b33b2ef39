"""Objects as files: `objects/ab/ab12...`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from edgenode.model.errors import NotFound
from edgenode.storage.durable import fsync, make_folder, needing_space


class EmbeddedObjects:
    is_remote = False

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        make_folder(folder)

    def put(self, files: Mapping[str, Path]) -> None:
        with needing_space():
            # The bytes are durable before they have their name, so a name never stands for half a file.
            for path in files.values():
                fsync(path)
            for name, path in files.items():
                self._link(path, name)
            for shard in {name[:2] for name in files}:
                fsync(f"{self._folder}/{shard}")

    def open(self, name: str, buffering: int = -1) -> BinaryIO:
        try:
            return open(self._path(name), "rb", buffering)
        except FileNotFoundError:
            raise NotFound("Object {name} is not stored here.", name=name) from None

    def open_local(self, name: str) -> BinaryIO:
        return self.open(name, buffering=0)  # it is read in large pieces

    def sizes(self, names: Sequence[str]) -> dict[str, int]:
        found = {}
        for name in names:
            with suppress(FileNotFoundError):
                found[name] = os.stat(self._path(name)).st_size
        return found

    def names(self, after: str = "") -> Iterator[str]:
        for shard in sorted(path for path in self._folder.glob("??") if path.name >= after[:2]):
            yield from sorted(name for name in os.listdir(shard) if name > after and name[:2] == shard.name)

    def delete(self, names: Sequence[str]) -> None:
        for name in names:
            with suppress(FileNotFoundError):
                os.unlink(self._path(name))

    def close(self) -> None:
        """Nothing is kept open."""

    def _path(self, name: str) -> str:
        return f"{self._folder}/{name[:2]}/{name}"

    def _link(self, source: Path, name: str) -> None:
        target = self._path(name)
        make_folder(self._folder / name[:2])
        try:
            os.link(source, target)
        except FileExistsError:
            twin = source.with_name(source.name + ".link")
            twin.unlink(missing_ok=True)
            os.link(source, twin)
            twin.replace(target)
            twin.unlink(missing_ok=True)  # a rename onto the same file leaves both names
