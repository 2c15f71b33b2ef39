"""Finds the system programs that some tests need."""

import os
import subprocess
from pathlib import Path

import pytest

_EXTRA_FOLDERS = ["/usr/sbin", "/usr/local/sbin"]


def missing(reason):
    """Skips the test; fails it where every tool is promised, as in CI."""
    if os.environ.get("EDGENODE_REQUIRE_TOOLS") == "1":
        pytest.fail(f"{reason} (EDGENODE_REQUIRE_TOOLS=1)", pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def program(name, package=None):
    """The program's path."""
    for path in _candidates(name):
        return str(path)
    return missing(f"{name} is not installed: install {package or name}")


def faketime(clock):
    """The environment of a process whose clock is wrong, such as `-3d` or `@1970-01-02 00:00:00`."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None) or missing("libfaketime")
    return {"LD_PRELOAD": str(library), "FAKETIME": clock, "DONT_FAKE_MONOTONIC": "1"}


def dcmtk(name):
    """The path of DCMTK's tool. pynetdicom installs scripts under the same names."""
    for path in _candidates(name):
        with path.open("rb") as file:
            if file.read(2) != b"#!":
                return str(path)
    return missing(f"DCMTK's {name} is not installed: install dcmtk")


def run_dcmtk(name, *arguments, check=True, timeout=120):
    """Runs DCMTK's tool. Its log, which it writes to either stream, is in `.stdout`."""
    result = subprocess.run(
        [dcmtk(name), *map(str, arguments)],
        env={**os.environ, "TCP_NODELAY": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        timeout=timeout,
    )
    assert not check or result.returncode == 0, f"{name} exited with {result.returncode}:\n{result.stdout}"
    return result


def _candidates(name):
    paths = (Path(folder, name) for folder in [*os.get_exec_path(), *_EXTRA_FOLDERS])
    return (path for path in paths if path.is_file() and os.access(path, os.X_OK))
