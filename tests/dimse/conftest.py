import pytest

from tests.dimse import peers


@pytest.fixture
def node(network):
    """A running clinic, at which the devices VIEWER and DCMTK's tools are registered."""
    node = network.node("clinic")
    for aet in ("VIEWER", "FINDSCU", "GETSCU"):
        peers.register(node, aet)
    return node
