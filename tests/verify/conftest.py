import pytest
from click.testing import CliRunner

from edgenode.archive.site import Site
from edgenode.cli import cli
from tests.support import couch


@pytest.fixture(scope="session")
def run():
    """Runs a command in this process, which is far quicker than in one of its own."""

    def run(folder, *arguments, code=0):
        result = CliRunner().invoke(cli, ["--dir", str(folder), *map(str, arguments)], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.stdout

    return run


@pytest.fixture(params=["embedded", "couchdb"])
def backend(request):
    """The options that put a new node on each back end."""
    if request.param == "embedded":
        yield []
    else:
        with couch.server() as url:
            yield ["--couchdb", url]


@pytest.fixture
def site(run, backend, tmp_path):
    run(tmp_path / "node", "init", "--name", "clinic", "--role", "clinic", *backend)
    with Site(tmp_path / "node") as site:
        yield site
