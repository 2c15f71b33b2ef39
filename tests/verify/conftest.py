import pytest

from edgenode.archive.local_node import LocalNode
from tests.support import couch


@pytest.fixture(params=["embedded", "couchdb"])
def backend(request):
    """The options that put a new node on each back end."""
    if request.param == "embedded":
        yield []
    else:
        with couch.server() as url:
            yield ["--couchdb", url]


@pytest.fixture
def local(run, backend, tmp_path):
    run(tmp_path / "node", "init", "--name", "clinic", "--role", "clinic", *backend)
    with LocalNode(tmp_path / "node") as local:
        yield local
