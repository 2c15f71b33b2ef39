"""The public data sets, which are too large for the repository. Treat what these return as read-only."""

import os
import shutil
import tarfile
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def file(name):
    """A file of $EDGENODE_SHARED_DATA, or else of `shared/data` beside or above the checkout."""
    named = os.environ.get("EDGENODE_SHARED_DATA")
    for place in [Path(named)] if named else [parent / "shared" / "data" for parent in ROOT.parents]:
        if (place / name).is_file():
            return place / name
    return pytest.skip(f"{name} is absent: set EDGENODE_SHARED_DATA to its folder", allow_module_level=True)


def folder(name):
    """The data set, such as `ct-head`, unpacked once into the user's cache."""
    archive = file(f"{name}.tar.xz")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgenode-tests"
    unpacked = cache / f"{name}-{archive.stat().st_size}"
    if not unpacked.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(dir=cache))
        with tarfile.open(archive) as tar:
            tar.extractall(scratch, filter="data")
        try:
            scratch.rename(unpacked)
        except OSError:  # Another test run got there first.
            shutil.rmtree(scratch)
    return unpacked / name if (unpacked / name).is_dir() else unpacked


def files(name):
    """Every file of the data set, in order."""
    return sorted(path for path in folder(name).rglob("*") if path.is_file())
