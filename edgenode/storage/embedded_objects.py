"""Objects as files: `objects/ab/ab12...`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from edgenode.model.errors import NotFound
from edgenode.storage.durable import fsync, make_folder, needing_space


class EmbeddedObjects:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        make_folder(folder)

    def put(self, files: Mapping[str, Path]) -> None:
        with needing_space():
            # The bytes are durable before they have their name, so a name never stands for half a file.
            for path in files.values():
                fsync(path)
            for name, path in files.items():
                self._link(path, self._path(name))
            for shard in {self._path(name).parent for name in files}:
                fsync(shard)

    def open(self, name: str) -> BinaryIO:
        try:
            return self._path(name).open("rb")
        except FileNotFoundError:
            raise NotFound(f"Object {name} is not stored here.") from None

    def sizes(self, names: Sequence[str]) -> dict[str, int]:
        found = {}
        for name in names:
            with suppress(FileNotFoundError):
                found[name] = os.stat(f"{self._folder}/{name[:2]}/{name}").st_size
        return found

    def names(self, after: str = "") -> Iterator[str]:
        for shard in sorted(path for path in self._folder.glob("??") if path.name >= after[:2]):
            yield from sorted(name for name in os.listdir(shard) if name > after and name[:2] == shard.name)

    def delete(self, names: Sequence[str]) -> None:
        for name in names:
            self._path(name).unlink(missing_ok=True)

    def close(self) -> None:
        """Nothing is kept open."""

    def _path(self, name: str) -> Path:
        return self._folder / name[:2] / name

    @staticmethod
    def _link(source: Path, target: Path) -> None:
        make_folder(target.parent)
        try:
            os.link(source, target)
        except FileExistsError:
            twin = source.with_name(source.name + ".link")
            twin.unlink(missing_ok=True)
            os.link(source, twin)
            twin.replace(target)
            twin.unlink(missing_ok=True)  # a rename onto the same file leaves both names
