import pytest

from edgenode.archive.local_node import LocalNode
from tests.web.dicomweb.caller import Caller


@pytest.fixture
def web(network):
    settings = {"http": {"cors_origins": ["https://viewer.example"]}, "packing": {"at_rest": False}}
    node = network.node("dicomweb", "regional", settings=settings)
    return Caller(node, node.token())


@pytest.fixture
def local(web):
    with LocalNode(web.node.folder) as local:
        yield local
