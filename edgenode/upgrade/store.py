"""The newest signed release that this node has heard of, kept for itself and for the sites below it.

Its folder is laid out as the operator's wheelhouse is, and so is its copy on a courier's drive.
"""

import shutil
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from edgenode import __version__
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import Corrupt, EdgenodeError, NotFound, OutOfSpace, Refused
from edgenode.settings.cache import CacheSettings
from edgenode.storage.durable import fsync, make_folder, needing_space, write_file
from edgenode.upgrade import manifest
from edgenode.upgrade.home import Home
from edgenode.upgrade.manifest import MANIFEST_FILE, MAX_MANIFEST_BYTES, Manifest, Wheel

FOLDER = "release"


class Outdated(Refused):
    """A release is older than one that the node knows."""


class ReleaseStore:
    def __init__(self, local: LocalNode) -> None:
        self._local = local
        self.home = Home.of_this_program()
        self.folder = local.folder / FOLDER

    def signed(self) -> bytes:
        """The signed manifest as it came, or b"" if there is none."""
        with suppress(FileNotFoundError):
            return (self.folder / MANIFEST_FILE).read_bytes()
        return b""

    def current(self) -> Manifest | None:
        with suppress(EdgenodeError):
            return manifest.verified(self.signed(), self.home.keys())
        return None

    def offered(self) -> Manifest | None:
        """The release, once all of it is here."""
        known = self.current()
        return known if known and not self.missing(known) else None

    def accept(self, signed: bytes) -> bool:
        """Takes a manifest if it is newer than the last, and returns whether it was.

        Raises if it is not signed.
        """
        new, known = manifest.verified(signed, self.home.keys()), self.current()
        if known and new.order <= known.order:
            return False
        make_folder(self.folder)
        write_file(self.folder / MANIFEST_FILE, signed)
        kept = {MANIFEST_FILE, *(name for one in new.wheels for name in (one.name, self.partial(one).name))}
        for path in (one for one in self.folder.iterdir() if one.name not in kept):
            path.unlink()
        return True

    def is_for_this_site(self, release: Manifest) -> bool:
        return release.is_for(self._local.name, __version__)

    def find(self, wheel: Wheel) -> Path | None:
        """The wheel's file: among those that are installed, or those that have arrived."""
        for path in (self.home.wheels / wheel.name, self.folder / wheel.name):
            with suppress(OSError):
                stat = path.stat()
                if stat.st_size == wheel.size and _described(path, stat.st_mtime_ns) == wheel:
                    return path
        return None

    def missing(self, release: Manifest) -> list[Wheel]:
        return [wheel for wheel in release.wheels if not self.find(wheel)]

    def partial(self, wheel: Wheel) -> Path:
        return self.folder / f"{wheel.sha256}.part"

    def received(self, wheel: Wheel) -> int:
        with suppress(FileNotFoundError):
            return self.partial(wheel).stat().st_size
        return 0

    def check_room(self, size: int) -> None:
        """A release must never take the space that images need."""
        floor = self._local.config.get(CacheSettings).min_free_gb * 1e9
        if shutil.disk_usage(self._local.folder).free - size < floor:
            raise OutOfSpace("There is no room for the new release. Free some space on the disk.")

    def finish(self, wheel: Wheel) -> None:
        """Puts a wheel in place once all its bytes are in `partial`. If they are wrong, it starts again."""
        path = self.partial(wheel)
        if manifest.describe(path).sha256 != wheel.sha256:
            path.unlink()
            raise Corrupt("{name} is not the file that was signed.", name=wheel.name)
        fsync(path)
        path.replace(self.folder / wheel.name)

    def take_from(self, source: Path) -> Manifest:
        """Takes the release in a folder, unless a newer one is known."""
        try:
            with (source / MANIFEST_FILE).open("rb") as file:
                signed = file.read(MAX_MANIFEST_BYTES)
        except FileNotFoundError:
            raise NotFound(
                "{folder} has no signed release. See `edgenode release sign`.", folder=source
            ) from None
        self.accept(signed)
        release = manifest.verified(signed, self.home.keys())
        if release != self.current():
            raise Outdated("This node has a newer release already.")
        for wheel in self.missing(release):
            self.check_room(wheel.size)
            if not (source / wheel.name).is_file() or (source / wheel.name).stat().st_size != wheel.size:
                raise Corrupt("{name} is not the file that was signed.", name=wheel.name)
            with needing_space():
                shutil.copyfile(source / wheel.name, self.partial(wheel))
            self.finish(wheel)
        self._local.wakeup.notify()
        return release

    def copy_to(self, target: Path, release: Manifest) -> None:
        with needing_space():
            make_folder(target)
            for wheel in release.wheels:
                copy = target / wheel.name
                if (path := self.find(wheel)) and not (copy.exists() and manifest.describe(copy) == wheel):
                    shutil.copyfile(path, copy)
                    fsync(copy)
            write_file(target / MANIFEST_FILE, self.signed())


@lru_cache(maxsize=1024)
def _described(path: Path, changed: int) -> Wheel:
    return manifest.describe(path)
