"""Installs the OHIF viewer in a node's folder, from its npm package."""

import gzip
import json
import re
import shutil
import subprocess
import tarfile
import tempfile
import zlib
from pathlib import Path, PurePosixPath

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, Unavailable
from edgenode.settings.ohif import OhifSettings

NAME, VERSION = "@ohif/app", "3.13.2"
NEEDED = ("index.html", "app-config.js")
MAX_BYTES = 1 << 30
_FOLDER = "ohif-installed"
# Source maps, and the runtime for models, which cannot be downloaded here.
_UNUSED = re.compile(r"\.map$|^package/dist/ort/")


def folder_of(local: LocalNode) -> Path | None:
    """The build that is served: the one that the settings name, or else the one that was installed."""
    if configured := local.config.get(OhifSettings).folder:
        return local.folder / Path(configured).expanduser()
    return local.folder / _FOLDER if (local.folder / _FOLDER).is_dir() else None


def install(local: LocalNode, package: Path | None) -> str:
    """Unpacks the package, which npm fetches if none is given, and returns its version.

    An earlier installation stays until the new one is whole.
    """
    with tempfile.TemporaryDirectory(prefix=f".{_FOLDER}-", dir=local.folder) as name:
        scratch, target = Path(name), local.folder / _FOLDER
        try:
            version = _unpack(package or _fetch(scratch), scratch / "new")
        except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError, ValueError):
            version = ""
        if not (version and all((scratch / "new" / one).is_file() for one in NEEDED)):
            raise BadCall(
                "This is not the whole npm package of OHIF 3. Make it with `npm pack {package}`.",
                package=f"{NAME}@{VERSION}",
            )
        if target.exists():
            target.rename(scratch / "old")
        (scratch / "new").rename(target)
    return version


def remove(local: LocalNode) -> None:
    if (local.folder / _FOLDER).exists():
        shutil.rmtree(local.folder / _FOLDER)


def _fetch(folder: Path) -> Path:
    package = f"{NAME}@{VERSION}"
    command = ["npm", "pack", "--silent", "--ignore-scripts", "--cache", str(folder / "cache"), package]
    try:
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    except (OSError, subprocess.SubprocessError):
        raise Unavailable(
            "npm is missing, or could not fetch OHIF. Run `npm pack {package}` elsewhere, and name its file.",
            package=package,
        ) from None
    return next(folder.glob("*.tgz"))


def _unpack(package: Path, folder: Path) -> str:
    """Writes the plain files of the build. Returns "" for any other package."""
    version, size = "", 0
    with tarfile.open(package, "r:*") as archive:
        for member in archive:
            parts = PurePosixPath(member.name).parts
            if (size := size + member.size) > MAX_BYTES or ".." in parts:
                return ""
            if not (member.isfile() and (content := archive.extractfile(member))):
                continue
            if parts == ("package", "package.json"):
                match json.load(content):
                    case {"name": str(name), "version": str(found)} if name == NAME and found.startswith(
                        "3."
                    ):
                        version = found
            elif parts[:2] == ("package", "dist") and parts[2:] and not _UNUSED.search(member.name):
                (path := folder.joinpath(*parts[2:])).parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as file:
                    shutil.copyfileobj(content, file)
        # Reading to the end makes gzip check its sum.
        while archive.fileobj.read(1 << 20):
            pass
    return version
