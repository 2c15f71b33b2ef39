import pytest

from edgenode.archive.local_node import LocalNode
from tests.support.nodes import Network
from tests.web.dicomweb.caller import Caller


@pytest.fixture(scope="session")
def web(tmp_path_factory):
    """One node for all these tests, so each uses studies of its own."""
    with Network(tmp_path_factory.mktemp("dicomweb")) as network:
        settings = {"http": {"cors_origins": ["https://viewer.example"]}, "packing": {"at_rest": False}}
        node = network.node("dicomweb", "regional", settings=settings)
        yield Caller(node, node.token())


@pytest.fixture(scope="session")
def local(web):
    with LocalNode(web.node.folder) as local:
        yield local
