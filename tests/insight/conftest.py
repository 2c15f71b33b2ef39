import json

import pytest

from edgenode.archive.local_node import Site


@pytest.fixture
def site(tmp_path):
    with Site.create(tmp_path / "hub", {"node": {"name": "hub", "role": "regional"}}) as site:
        yield site


@pytest.fixture
def report(site, run):
    """A report's rows, or only the named columns of each."""

    def report(*arguments, columns=""):
        rows = json.loads(run(site.folder, "report", *arguments, "--format", "json"))
        return [tuple(row[name] for name in columns.split()) for row in rows] if columns else rows

    return report
