import json

import pytest

from edgenode.archive.local_node import LocalNode


@pytest.fixture
def local(tmp_path):
    with LocalNode.create(tmp_path / "hub", {"node": {"name": "hub", "role": "regional"}}) as local:
        yield local


@pytest.fixture
def report(local, run):
    """A report's rows, or only the named columns of each."""

    def report(*arguments, columns=""):
        rows = json.loads(run(local.folder, "report", *arguments, "--format", "json"))
        return [tuple(row[name] for name in columns.split()) for row in rows] if columns else rows

    return report
