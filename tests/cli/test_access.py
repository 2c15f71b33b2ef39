"""`edgenode user`, `token` and `audit`."""

import json

import pytest
from click.testing import CliRunner

from edgenode.archive.local_node import Site
from edgenode.cli import cli
from edgenode.model.errors import BadCall, Corrupt, NotFound
from edgenode.web import accounts


@pytest.fixture
def site(tmp_path):
    with Site.create(tmp_path / "node", {"node": {"name": "n", "role": "clinic"}}) as site:
        yield site


def run(site, *arguments, input=None):
    result = CliRunner().invoke(cli, ["--dir", str(site.folder), *arguments], input, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_token_is_printed_alone_listed_without_its_secret_and_revoked(site):
    (token,) = run(site, "token", "create", "ris", "--role", "viewer").splitlines()
    assert accounts.find_token(site.private, token).role == "viewer"
    assert "ris" in run(site, "token", "list")
    assert token not in run(site, "token", "list") + run(site, "audit", "export")
    with pytest.raises(BadCall, match="exists already"):
        run(site, "token", "create", "ris", "--role", "admin")
    run(site, "token", "revoke", "ris")
    assert accounts.find_token(site.private, token) is None
    with pytest.raises(NotFound):
        run(site, "token", "revoke", "ris")


def test_an_account_gets_a_generated_or_given_password_and_is_changed(site):
    generated = run(site, "user", "add", "Ana", "--role", "viewer", "--full-name", "Ana Núñez").strip()
    assert accounts.check_password(site.private, "ana", generated)
    assert run(site, "user", "password", "ana", "--password-stdin", input="\ufeffnueva contraseña\r\n") == ""
    assert accounts.check_password(site.private, "ana", "nueva contraseña")
    run(site, "user", "change", "ana", "--role", "clerk", "--disable")
    (listed,) = json.loads(run(site, "user", "list", "--format", "json"))
    assert listed == {"name": "ana", "full_name": "Ana Núñez", "role": "clerk", "disabled": True}
    assert not accounts.check_password(site.private, "ana", "nueva contraseña")
    assert "account ana: role clerk, disabled" in run(site, "audit", "list", "ana")


def test_an_exported_trail_is_verified_without_the_node(site, tmp_path):
    run(site, "token", "create", "ris", "--role", "viewer")
    anchor, file = run(site, "audit", "verify").strip(), tmp_path / "trail.jsonl"
    file.write_text(run(site, "audit", "export"))
    assert run(site, "audit", "verify", str(file), "--anchor", anchor) == run(site, "audit", "verify")
    file.write_text(file.read_text().replace("ris", "sir"))
    with pytest.raises(Corrupt, match="entry 1"):
        run(site, "audit", "verify", str(file))
