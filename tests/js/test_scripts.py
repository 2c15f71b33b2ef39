"""Lints the console's scripts, and runs the viewer's logic in Node."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from edgenode.web.console.reading import frames
from tests.support import needs
from tests.support.nodes import ROOT

HERE, STATIC = Path(__file__).parent, ROOT / "edgenode/web/console/static"


def node(*arguments, text=None, **environment):
    command = [needs.program("node", "nodejs"), *map(str, arguments)]
    result = subprocess.run(
        command, input=text, capture_output=True, text=True, cwd=ROOT, env=os.environ | environment
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def modules(tmp_path):
    """A copy of the viewer's modules, in a folder that tells Node what they are."""
    shutil.copytree(STATIC / "viewer", tmp_path / "viewer")
    (tmp_path / "package.json").write_text('{"type": "module"}')
    return str(tmp_path / "viewer")


def test_the_scripts_pass_the_linter():
    if not (eslint := HERE / "node_modules/eslint/bin/eslint.js").exists():
        needs.missing("ESLint is not installed: run `npm install --prefix tests/js`")
    node(eslint, "--config", HERE / "eslint.config.js", "--max-warnings", 0, STATIC)


def test_the_viewers_logic(modules):
    assert "# pass 6" in node("--test-reporter=tap", HERE / "viewer.test.js", VIEWER=modules)


def test_the_browser_gets_exactly_the_values_that_the_node_packed(modules):
    random, cases, expected = np.random.default_rng(1), [], []
    for kind, colour in (
        ("u1", True),
        ("u1", False),
        ("i1", False),
        ("u2", False),
        ("i2", False),
        ("f4", False),
    ):
        shape = (5, 7, 3) if colour else (5, 7)
        values = np.frombuffer(random.bytes(np.prod(shape) * int(kind[1])), kind).reshape(shape)
        cases.append(
            [list(frames._differences(values)), {"type": values.dtype.name, "columns": 7, "colour": colour}]
        )
        expected.append(list(values.tobytes()))
    script = f"""import {{ fromDifferences }} from "{modules}/pixels.js";
        const bytes = ([data, info]) => [...new Uint8Array(fromDifferences(data, info).buffer)];
        console.log(JSON.stringify({json.dumps(cases)}.map(bytes)));"""
    assert json.loads(node("--input-type=module", text=script)) == expected
