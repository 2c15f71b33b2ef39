from dataclasses import astuple
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._output import format_option, print_rows
from edgenode.web import accounts
from edgenode.web.access import ROLES


@click.group("token")
def command() -> None:
    """Manage the bearer tokens of DICOMweb and the HTTP API."""


@command.command("create")
@click.argument("name")
@click.option("--role", required=True, type=click.Choice(list(ROLES)), help="What its bearer may do.")
@click.pass_obj
def create(folder: Path, name: str, role: str) -> None:
    """Print a new token. Only its hash is kept, so it cannot be shown again."""
    with LocalNode(folder) as local:
        secret = accounts.create_token(local.private, name, role)
        record(local, "configure", detail=f"token {name} created as {role}")
    click.echo(secret)


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the tokens by name."""
    with LocalNode(folder) as local:
        print_rows(output_format, ("name", "role", "created"), map(astuple, accounts.tokens(local.private)))


@command.command("revoke")
@click.argument("name")
@click.pass_obj
def revoke(folder: Path, name: str) -> None:
    """Make a token stop working, at once."""
    with LocalNode(folder) as local:
        accounts.revoke_token(local.private, name)
        record(local, "configure", detail=f"token {name} revoked")
    click.echo(f"Revoked the token {name}.", err=True)
