"""Calls `probe.py` under a node's own release."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

from tests.support import releases

RELEASES = list(releases.COMMITS)
_PROBE = [sys.executable, Path(__file__).with_name("probe.py")]


@functools.cache
def interface(release=None):
    """The names that a release offers, by part. With no release, today's."""
    variables = releases.environment(release) if release else {"PYTHONPATH": str(releases.ROOT)}
    found = json.loads(subprocess.check_output(_PROBE, env=os.environ | variables))
    return {part: set(names) for part, names in found.items()}


def run_all(node, *commands, codes=(0,)):
    """Runs the commands on the node's folder in one process, and returns what each printed."""
    commands = [list(map(str, one.split() if isinstance(one, str) else one)) for one in commands]
    done = subprocess.run(
        [*_PROBE, node.folder],
        env=node.environment(),
        input=json.dumps(commands),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    for command, (code, stdout, stderr) in zip(commands, results, strict=True):
        assert code in codes, f"{command} exited with {code}\n{stdout}{stderr}"
    return [stdout for _, stdout, _ in results]
