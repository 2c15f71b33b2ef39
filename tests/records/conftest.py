import pytest

from edgenode.records import inbox, messages
from tests.web.console.harness import serving


@pytest.fixture
def console(tmp_path):
    with serving(tmp_path / "node", hl7={"port": 2575}, fhir={"enabled": True}) as console:
        yield console


@pytest.fixture
def take(console):
    """Hands the node a message, checks the code of its answer, and returns that answer."""

    def take(text, code="AA"):
        data = text if isinstance(text, bytes) else text.encode()
        reply = messages.parse(inbox.answer(console.local, data, "192.0.2.7"))
        assert reply.get("MSA-1") == code, reply.get("ERR-8", "MSA-3")
        return reply

    return take
