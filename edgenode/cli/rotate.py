from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.sync.trust import rotation


@click.group("rotate")
def command() -> None:
    """Replace the sync certificate or the children's credentials, with no visit to their sites."""


@command.command()
@click.option(
    "--now", is_flag=True, help="Switch at once. Children that have not heard need new invitations."
)
@click.pass_obj
def certificate(folder: Path, now: bool) -> None:
    """Announce a new certificate. The running node switches to it once every child has heard.

    Invitations that are still unused then stop working.
    """
    with LocalNode(folder) as local:
        rotation.announce_certificate(local)
        record(local, "configure", detail="rotate certificate")
        if now:
            rotation.switch_certificate(local)
        _report(local)


@command.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.pass_obj
def credentials(folder: Path, names: tuple[str, ...]) -> None:
    """Have these children, or all, choose new credentials. An old one ends when the new is first used."""
    with LocalNode(folder) as local:
        rotation.ask_for_credentials(local, list(names))
        record(local, "configure", detail="rotate credentials")
        _report(local)


@command.command()
@click.pass_obj
def status(folder: Path) -> None:
    """Show which children a rotation still waits for."""
    with LocalNode(folder) as local:
        _report(local)


def _report(local: LocalNode) -> None:
    waiting, renewing = rotation.awaiting_certificate(local), rotation.awaiting_credentials(local)
    if waiting is not None:
        click.echo(f"The new certificate waits for: {', '.join(waiting) or 'this node to run'}.")
    if renewing:
        click.echo(f"New credentials are awaited from: {', '.join(renewing)}.")
    if waiting is None and not renewing:
        click.echo("No rotation is under way.")
