from pathlib import Path

import click

from edgenode.archive.local_node import Site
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
    with Site(folder) as site:
        rotation.announce_certificate(site)
        record(site, "configure", detail="rotate certificate")
        if now:
            rotation.switch_certificate(site)
        _report(site)


@command.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.pass_obj
def credentials(folder: Path, names: tuple[str, ...]) -> None:
    """Have these children, or all, choose new credentials. An old one ends when the new is first used."""
    with Site(folder) as site:
        rotation.ask_for_credentials(site, list(names))
        record(site, "configure", detail="rotate credentials")
        _report(site)


@command.command()
@click.pass_obj
def status(folder: Path) -> None:
    """Show which children a rotation still waits for."""
    with Site(folder) as site:
        _report(site)


def _report(site: Site) -> None:
    waiting, renewing = rotation.awaiting_certificate(site), rotation.awaiting_credentials(site)
    if waiting is not None:
        click.echo(f"The new certificate waits for: {', '.join(waiting) or 'this node to run'}.")
    if renewing:
        click.echo(f"New credentials are awaited from: {', '.join(renewing)}.")
    if waiting is None and not renewing:
        click.echo("No rotation is under way.")
