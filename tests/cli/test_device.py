import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, BadConfig
from edgenode.runtime import devices


@pytest.fixture
def register(run, tmp_path):
    """Adds a device with a token file of these bytes, and returns the token that was kept."""
    LocalNode.create(tmp_path / "node", {"node": {"name": "n", "role": "clinic"}}).close()

    def register(data, options=("--dicomweb", "http://127.0.0.1:8042/dicom-web")):
        file = tmp_path / "token"
        file.write_bytes(data)
        run(tmp_path / "node", "device", "add", "PACS", "127.0.0.1:104", "--token-file", file, *options)
        with LocalNode(tmp_path / "node") as local:
            return devices.get(local.private, "PACS").token

    return register


@pytest.mark.parametrize("data", [b"s3.cr-et=", " s3.cr-et=\r\n".encode("utf-16"), b"Bearer s3.cr-et=\n"])
def test_a_token_is_read_however_it_was_saved(register, data):
    assert register(data) == "s3.cr-et="


@pytest.mark.parametrize("data", [b"", b"\n", b"# the PACS\nsecret\n", "“secret”".encode()])
def test_a_file_that_is_not_one_token_is_refused_without_quoting_it(register, data):
    with pytest.raises(BadConfig, match="one token") as refusal:
        register(data)
    assert "secret" not in str(refusal.value)


def test_a_token_needs_an_address_to_go_to(register):
    with pytest.raises(BadCall, match="--dicomweb"):
        register(b"secret", options=())
