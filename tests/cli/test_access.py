"""`edgenode user`, `token` and `audit`."""

import json

import pytest
from click.testing import CliRunner

from edgenode.archive.local_node import LocalNode
from edgenode.cli import cli
from edgenode.model.errors import BadCall, Corrupt, NotFound
from edgenode.web import accounts


@pytest.fixture
def local(tmp_path):
    with LocalNode.create(tmp_path / "node", {"node": {"name": "n", "role": "clinic"}}) as local:
        yield local


def run(local, *arguments, input=None):
    result = CliRunner().invoke(cli, ["--dir", str(local.folder), *arguments], input, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_token_is_printed_alone_listed_without_its_secret_and_revoked(local):
    (token,) = run(local, "token", "create", "ris", "--role", "viewer").splitlines()
    assert accounts.find_token(local.private, token).role == "viewer"
    assert "ris" in run(local, "token", "list")
    assert token not in run(local, "token", "list") + run(local, "audit", "export")
    with pytest.raises(BadCall, match="exists already"):
        run(local, "token", "create", "ris", "--role", "admin")
    run(local, "token", "revoke", "ris")
    assert accounts.find_token(local.private, token) is None
    with pytest.raises(NotFound):
        run(local, "token", "revoke", "ris")


def test_an_account_gets_a_generated_or_given_password_and_is_changed(local):
    generated = run(local, "user", "add", "Ana", "--role", "viewer", "--full-name", "Ana Núñez").strip()
    assert accounts.check_password(local.private, "ana", generated)
    assert run(local, "user", "password", "ana", "--password-stdin", input="\ufeffnueva contraseña\r\n") == ""
    assert accounts.check_password(local.private, "ana", "nueva contraseña")
    run(local, "user", "change", "ana", "--role", "clerk", "--disable")
    (listed,) = json.loads(run(local, "user", "list", "--format", "json"))
    assert listed == {"name": "ana", "full_name": "Ana Núñez", "role": "clerk", "disabled": True}
    assert not accounts.check_password(local.private, "ana", "nueva contraseña")
    assert "account ana: role clerk, disabled" in run(local, "audit", "list", "ana")


def test_an_exported_trail_is_verified_without_the_node(local, tmp_path):
    run(local, "token", "create", "ris", "--role", "viewer")
    anchor, file = run(local, "audit", "verify").strip(), tmp_path / "trail.jsonl"
    file.write_text(run(local, "audit", "export"))
    assert run(local, "audit", "verify", str(file), "--anchor", anchor) == run(local, "audit", "verify")
    file.write_text(file.read_text().replace("ris", "sir"))
    with pytest.raises(Corrupt, match="entry 1"):
        run(local, "audit", "verify", str(file))
