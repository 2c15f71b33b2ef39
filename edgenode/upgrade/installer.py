"""Installs a release beside the current one, switches to it, and goes back if it does not come up.

    python -m edgenode.upgrade.installer INSTANCE FOLDER [WHEELHOUSE]

It runs as root. The Debian package gives its own wheelhouse, and then this needs only the standard library.
A timer gives none, and then the node's signed release is taken. The node faces the network, so nothing in its
folder is trusted: the signature and each wheel are checked again here, and its files are touched only as its
own user.
"""

import fcntl
import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import suppress
from pathlib import Path

from edgenode.upgrade.home import Home

_STEADY_SECONDS = 20
_BACKUP_KEPT_SECONDS = 7 * 86400
_SMALL_FILE_BYTES = 1 << 20
_PRIVATE, _PRIVATE_BEFORE = "private.sqlite", "private-before-upgrade"


class Installer:
    def __init__(self, instance: str, folder: Path) -> None:
        self._instance, self._folder = instance, folder
        self._home = Home(Path("/opt", instance))
        self._backups = Path("/var/backups", f"{instance}-upgrade")
        self._current, self._proven, self._new_wheels = (
            self._home.path / name for name in ("current", "proven", "wheels.new")
        )

    def run(self, wheelhouse: Path | None) -> None:
        os.umask(0o022)
        with (self._home.path / "switch.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if (self._home.path / "switching").exists():  # The power failed during a switch.
                self._prove()
            shutil.rmtree(self._new_wheels, ignore_errors=True)
            if wheelhouse:
                self._from_package(wheelhouse)
            else:
                self._from_node()

    def _from_package(self, wheelhouse: Path) -> None:
        shutil.copytree(wheelhouse, self._new_wheels)
        name = _name_of(self._new_wheels)
        if self._current.exists() and (
            name == self._current.resolve().name or _numbers(name) < _numbers(self._current.resolve().name)
        ):
            shutil.rmtree(self._new_wheels)  # It has this release, or a later one that came over the link.
            return
        release = self._build(name)
        if not self._current.exists() or not self._is_up():
            self._point(self._current, release)
            self._adopt(release)
        elif not (self._prepare("--now") and self._switch(release)):
            sys.exit(f"The node stays on its earlier release. See `journalctl --unit {self._instance}`.")

    def _from_node(self) -> None:
        from edgenode.model.errors import EdgenodeError
        from edgenode.upgrade import manifest

        with suppress(FileNotFoundError):
            if (
                abs(time.time() - self._proven.lstat().st_mtime) > _BACKUP_KEPT_SECONDS
                and self._backups.exists()
                and not self._home.failure()
            ):
                shutil.rmtree(self._backups)  # It would keep what has been erased since.
        try:
            release = manifest.verified(self._read(f"release/{manifest.MANIFEST_FILE}"), self._home.keys())
            site = tomllib.loads(self._read("edgenode.toml").decode("utf-8-sig"))["node"]["name"]
        except (EdgenodeError, ValueError, KeyError):
            return
        build = hashlib.sha256("".join(one.sha256 for one in release.wheels).encode()).hexdigest()
        running = self._current.resolve().name.partition("-")[0]
        if (
            not release.is_for(site, running)
            or self._home.failure().get("build") == build
            or not self._prepare()
        ):
            return
        self._new_wheels.mkdir()
        for wheel in release.wheels:
            copy, installed = self._new_wheels / wheel.name, self._home.wheels / wheel.name
            is_installed = installed.exists() and manifest.describe(installed) == wheel
            copy.write_bytes(
                installed.read_bytes() if is_installed else self._read(f"release/{wheel.name}", wheel.size)
            )
            if manifest.describe(copy) != wheel:
                sys.exit(f"{wheel.name} is not the file that was signed.")
        failure = json.dumps({"version": release.version, "build": build})
        try:
            built = self._build(_name_of(self._new_wheels))
        except subprocess.CalledProcessError:
            (self._home.path / "failed.json").write_text(failure)
            raise
        if not self._switch(built, failure):
            sys.exit(f"Release {release.version} did not come up, so the node is back on {running}.")

    def _build(self, name: str) -> Path:
        """pip runs from its own wheel, so the site needs no package but Python, and no internet."""
        release = self._home.path / "releases" / name
        python, wheels = release / "bin/python", sorted(self._new_wheels.glob("*.whl"))
        pip = next(one for one in wheels if one.name.startswith("pip-")) / "pip"
        options = ["--quiet", "--no-index", "--no-deps", "--no-cache-dir", "--root-user-action=ignore"]
        try:
            _run(Path(sys.executable).resolve(), "-I", "-m", "venv", "--clear", "--without-pip", release)
            _run(python, "-I", pip, "--isolated", "--disable-pip-version-check", "install", *options, *wheels)
        except subprocess.CalledProcessError:
            shutil.rmtree(release, ignore_errors=True)
            raise
        (release / "installed").touch()
        _run("sync", "--file-system", release)
        return release

    def _prepare(self, *options: str) -> bool:
        """Has the node say that it has the release and is idle, and back itself up."""
        if not (self._folder / "edgenode.toml").exists():
            return True
        _run("install", "-d", "-m700", "-o", self._instance, "-g", self._instance, self._backups)
        command: tuple[str | Path, ...] = (
            self._current / "bin/edgenode",
            "--dir",
            self._folder,
            "release",
            "prepare",
            self._backups,
            *options,
        )
        return self._as_node(*command).returncode == 0

    def _switch(self, release: Path, failure: str = "") -> bool:
        if self._proven.resolve() != self._current.resolve():
            self._point(self._proven, self._current.resolve())
        (self._home.path / "switching").write_text(failure)
        _run("sync", "--file-system", self._home.path)
        _run("systemctl", "stop", self._instance)
        self._copy_database(_PRIVATE, _PRIVATE_BEFORE)
        self._point(self._current, release)
        return self._prove()

    def _prove(self) -> bool:
        """Keeps the current release if it comes up and stays up, and otherwise goes back to the
        proven one.
        """
        release, marker = self._current.resolve(), self._home.path / "switching"
        if release == self._proven.resolve():
            is_proven = False
            _run("systemctl", "start", "--no-block", self._instance)
        elif is_proven := self._comes_up():
            self._adopt(release)
        else:
            _run("systemctl", "stop", self._instance)
            self._point(self._current, self._proven.resolve())
            if marker.read_text():
                marker.replace(self._home.path / "failed.json")
            shutil.rmtree(release)
            # The new release may have migrated the private data. The catalog stays: it may have new images.
            if not self._comes_up():
                _run("systemctl", "stop", self._instance)
                self._copy_database(_PRIVATE_BEFORE, _PRIVATE)
                _run("systemctl", "start", "--no-block", self._instance)
        self._as_node("sh", "-c", 'rm -f "$0"*', self._folder / _PRIVATE_BEFORE)
        marker.unlink(missing_ok=True)
        return is_proven

    def _adopt(self, release: Path) -> None:
        """Makes a release the proven one, and deletes all but it and the one before."""
        keep = {release, self._proven.resolve()}
        self._point(self._proven, release)
        if self._new_wheels.exists():
            shutil.rmtree(self._home.wheels, ignore_errors=True)
            self._new_wheels.replace(self._home.wheels)
        (self._home.path / "failed.json").unlink(missing_ok=True)
        for other in set((self._home.path / "releases").iterdir()) - keep:
            shutil.rmtree(other)

    def _comes_up(self) -> bool:
        if subprocess.run(["systemctl", "start", self._instance]).returncode:
            return False
        process = self._show("InvocationID")
        time.sleep(_STEADY_SECONDS)
        return self._is_up() and self._show("InvocationID") == process

    def _is_up(self) -> bool:
        return self._show("ActiveState") == "active"

    def _show(self, name: str) -> str:
        command = ["systemctl", "show", "--value", f"--property={name}", self._instance]
        return subprocess.run(command, capture_output=True, text=True).stdout.strip()

    def _point(self, link: Path, target: Path) -> None:
        (draft := link.with_name("next")).unlink(missing_ok=True)
        draft.symlink_to(target)
        draft.replace(link)
        _run("sync", self._home.path)

    def _read(self, name: str, limit: int = _SMALL_FILE_BYTES) -> bytes:
        return self._as_node("head", f"--bytes={limit}", self._folder / name, capture=True).stdout

    def _copy_database(self, source: str, target: str) -> None:
        """Copies a stopped node's SQLite file with its log, if it has one."""
        script = """[ -e "$0" ] && cp -p "$0" "$1.new" && sync "$1.new" || exit
                    rm -f "$1-wal" "$1-shm" && mv "$1.new" "$1"
                    [ ! -e "$0-wal" ] || cp -p "$0-wal" "$1-wal"; sync"""
        self._as_node("sh", "-c", script, self._folder / source, self._folder / target)

    def _as_node(self, *command: str | Path, capture: bool = False) -> subprocess.CompletedProcess[bytes]:
        user, plain = self._instance, {"PATH": os.defpath, "LANG": "C.UTF-8"}
        return subprocess.run(
            command, user=user, group=user, extra_groups=[], env=plain, cwd="/", capture_output=capture
        )


def _run(*command: str | Path) -> None:
    subprocess.run(command, check=True)


def _name_of(wheelhouse: Path) -> str:
    """A release's version, and a digest that changes with its code and its dependencies."""
    own, names = next(wheelhouse.glob("edgenode-*.whl")), sorted(one.name for one in wheelhouse.glob("*.whl"))
    digest = hashlib.sha256(own.read_bytes() + json.dumps(names).encode()).hexdigest()
    return f"{own.name.split('-')[1]}-{digest[:12]}"


def _numbers(name: str) -> list[int]:
    return [int(part) for part in name.partition("-")[0].split(".") if part.isdigit()]


if __name__ == "__main__":
    Installer(sys.argv[1], Path(sys.argv[2])).run(Path(sys.argv[3]) if sys.argv[3:] else None)
