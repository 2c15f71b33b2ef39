import os
import subprocess
import sys

from edgenode.demo import proof
from tests.support.nodes import ROOT


def test_the_demo_proves_that_each_node_holds_what_it_should():
    result = subprocess.run(
        [sys.executable, "-m", "edgenode", "demo", "--check"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    verdicts = [line.split()[:2] for line in result.stdout.splitlines() if line.startswith(("ok", "FAILED"))]
    assert verdicts == [["ok", name] for name in (*proof.expected([]), "research", "research")]
    assert "through 0 cuts" not in result.stdout and "DICOM CLINIC at 127.0.0.1:" in result.stdout
    assert "sees that Demo clerk has acknowledged it" in result.stdout
