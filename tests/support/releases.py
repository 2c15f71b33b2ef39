"""The source of earlier releases, taken from git, to run beside today's code."""

import functools
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
COMMITS = {"0.1.0": "a8f22f40b50c2ce947b7475671288667ad02ff51"}
_CACHE = ROOT / ".release_cache"


@functools.cache
def environment(version):
    """The variables that make this interpreter, and all that it starts, import that release's `edgenode`."""
    folder = _CACHE / COMMITS[version]
    if not folder.exists():
        _extract(version, folder)
    # Without PYTHONSAFEPATH, `python -m edgenode` would find today's code in the current folder.
    variables = {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
    command = [sys.executable, "-c", "import edgenode; print(edgenode.__version__, edgenode.__file__)"]
    found = subprocess.check_output(command, env=os.environ | variables, cwd=ROOT, text=True)
    assert found.strip() == f"{version} {folder / 'edgenode' / '__init__.py'}"
    return variables


def _extract(version, folder):
    command = ["git", "-C", ROOT, "archive", COMMITS[version], "edgenode", "filters"]
    archive = subprocess.run(command, capture_output=True) if shutil.which("git") else None
    if not archive or archive.returncode:
        pytest.skip(f"release {version} is not in this checkout: clone the project with its whole history")
    _CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
        draft = Path(scratch, "source")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(draft, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", draft], check=True)
        try:
            draft.rename(folder)
        except OSError:
            assert folder.exists()  # a parallel test run was quicker
