import sys
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import filter_option, together
from edgenode.cli._output import format_option, print_rows
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.web import accounts
from edgenode.web.access import ROLES

if TYPE_CHECKING:
    from edgenode.web.readers import AccountScope

_ROLE = click.Choice(list(ROLES))
_MAX_LINE_BYTES = 4096
_stdin_option = click.option(
    "--password-stdin", is_flag=True, help="Read the password from standard input, instead of generating one."
)


_scope_options = together(
    click.option(
        "--physician",
        "physicians",
        multiple=True,
        metavar="PN",
        help="Limit it to the studies that this physician referred. May be repeated.",
    ),
    filter_option("Limit it to the studies that match the selector in this file."),
    click.option(
        "--pool", "pools", multiple=True, help="Limit it, and add this pool's cases. May be repeated."
    ),
)


@click.group("user")
def command() -> None:
    """Manage the console's accounts."""


@command.command("add")
@click.argument("name")
@click.option("--role", required=True, type=_ROLE, help="What the user may do.")
@click.option("--full-name", default="", help="As it should stand under a signed report.")
@_scope_options
@_stdin_option
@click.pass_obj
def add(folder: Path, /, name: str, role: str, full_name: str, password_stdin: bool, **scope: Any) -> None:
    """Create an account, and print its generated password. It sees every study, unless it is limited."""
    from edgenode.web import readers

    with LocalNode(folder) as local:
        password = _typed_password() if password_stdin else accounts.new_password()
        user = readers.add_account(local, name, role, password, full_name, _scope(**scope))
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


@command.command("scope")
@click.argument("name")
@_scope_options
@click.option("--everything", is_flag=True, help="Remove its limits.")
@click.pass_obj
def scope_(folder: Path, /, name: str, everything: bool, **options: Any) -> None:
    """Show which studies an account sees. The options replace its whole scope."""
    from edgenode.web import readers

    scope = _scope(**options)
    if scope and everything:
        raise BadCall("Give either --everything or limits.")
    with LocalNode(folder) as local:
        readers.change_profile(local, name, **({"scope": scope} if scope or everything else {}))
        if scope or everything:
            record(local, "configure", detail=f"account {name} given {'a new' if scope else 'no'} scope")
        scope = readers.profile_of(local, accounts.normal_name(name)).scope
    click.echo(msgspec.json.encode(scope) if scope else "Every study.")


def _scope(
    physicians: tuple[str, ...], selector: Json | None, pools: tuple[str, ...]
) -> "AccountScope | None":
    from edgenode.web.readers import AccountScope

    is_limited = physicians or pools or selector is not None
    return AccountScope(list(physicians), selector, list(pools)) if is_limited else None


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
@click.option("--registration", help="A reader's number in a medical register, for their reports.")
@click.option("--away/--back", default=None, help="No case counts on a reader who is away.")
@click.pass_obj
def change(folder: Path, /, name: str, **changes: Any) -> None:
    """Change an account's role or full name, or disable it."""
    if all(value is None for value in changes.values()):
        raise BadCall(
            "Say what to change: --role, --full-name, --registration, --away, --back, --disable or --enable."
        )
    _change(folder, name, **changes)


def _change(folder: Path, name: str, **changes: Any) -> None:
    from edgenode.web import readers

    profile = {
        key: value for key in ("registration", "away") if (value := changes.pop(key, None)) is not None
    }
    with LocalNode(folder) as local:
        readers.change_profile(local, name, **profile)
        summary = readers.change_account(local, name, **changes)
        summary += "".join(f" {key}={value}" for key, value in profile.items())
        record(local, "configure", detail=summary)
    click.echo(f"Changed {summary}.", err=True)


def _typed_password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        return sys.stdin.buffer.readline(_MAX_LINE_BYTES).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeError:
        raise BadCall("The password is not UTF-8 text. Save it as UTF-8.") from None
