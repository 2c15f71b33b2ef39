import sys
from dataclasses import astuple
from pathlib import Path
from typing import Any

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._output import format_option, print_rows
from edgenode.model.errors import BadCall
from edgenode.web import accounts
from edgenode.web.access import ROLES

_ROLE = click.Choice(list(ROLES))
_MAX_LINE_BYTES = 4096
_stdin_option = click.option(
    "--password-stdin", is_flag=True, help="Read the password from standard input, instead of generating one."
)


@click.group("user")
def command() -> None:
    """Manage the console's accounts."""


@command.command("add")
@click.argument("name")
@click.option("--role", required=True, type=_ROLE, help="What the user may do.")
@click.option("--full-name", default="", help="As it should stand under a signed report.")
@_stdin_option
@click.pass_obj
def add(folder: Path, name: str, role: str, full_name: str, password_stdin: bool) -> None:
    """Create an account, and print its generated password."""
    with LocalNode(folder) as local:
        password = _typed_password() if password_stdin else accounts.new_password()
        user = accounts.add_user(local.private, name, role, password, full_name)
        record(local, "configure", detail=f"account {user.name} added as {role}")
    click.echo(
        f"Created the account {user.name}." + ("" if password_stdin else " Its password is:"), err=True
    )
    if not password_stdin:
        click.echo(password)


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the accounts."""
    with LocalNode(folder) as local:
        rows = map(astuple, accounts.users(local.private))
        print_rows(output_format, ("name", "full_name", "role", "disabled"), rows)


@command.command("password")
@click.argument("name")
@_stdin_option
@click.pass_obj
def reset_password(folder: Path, name: str, password_stdin: bool) -> None:
    """Give an account a new password, print it, and end the account's sessions."""
    password = _typed_password() if password_stdin else accounts.new_password()
    _change(folder, name, password=password)
    if not password_stdin:
        click.echo(password)


@command.command("change")
@click.argument("name")
@click.option("--role", type=_ROLE, help="What the user may do.")
@click.option("--full-name", help="As it should stand under a signed report.")
@click.option("--disable/--enable", "disabled", default=None, help="A disabled account cannot sign in.")
@click.pass_obj
def change(folder: Path, /, name: str, **changes: Any) -> None:
    """Change an account's role or full name, or disable it."""
    if all(value is None for value in changes.values()):
        raise BadCall("Say what to change: --role, --full-name, --disable or --enable.")
    _change(folder, name, **changes)


def _change(folder: Path, name: str, **changes: Any) -> None:
    with LocalNode(folder) as local:
        summary = accounts.change_user(local.private, name, **changes)
        record(local, "configure", detail=summary)
    click.echo(f"Changed {summary}.", err=True)


def _typed_password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        return sys.stdin.buffer.readline(_MAX_LINE_BYTES).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeError:
        raise BadCall("The password is not UTF-8 text. Save it as UTF-8.") from None
