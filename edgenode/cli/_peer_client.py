"""The `peer` commands for stock CouchDB and PouchDB clients."""

from pathlib import Path

import click

from edgenode.archive import audit
from edgenode.archive.site import Site
from edgenode.cli._scope import filter_option, own_studies_option, physician_option
from edgenode.model.scope import read_scope
from edgenode.sync import stock_clients
from edgenode.sync.peers import Scope


@click.command("credential")
@click.argument("name")
@physician_option
@filter_option
@click.option("--project", default="", help="Share this research project's copies, and nothing else.")
@own_studies_option
@click.pass_obj
def credential(
    folder: Path,
    name: str,
    physicians: tuple[str, ...],
    filter_file: Path | None,
    project: str,
    own_studies: bool | None,
) -> None:
    """Print a URL that a stock CouchDB or PouchDB can replicate with, as the peer NAME.

    The URL holds a new credential, which replaces NAME's last and cannot be shown again.
    """
    scope = Scope(list(physicians), read_scope(filter_file) if filter_file else None, project, own_studies)
    with Site(folder) as site:
        url = stock_clients.enrol(site, name, scope)
        audit.record(site.private, audit.local_user(), "configure", "cli", detail=f"peer credential {name}")
    click.echo(url)


@click.command("certificate")
@click.pass_obj
def certificate(folder: Path) -> None:
    """Print the sync port's certificate, for such a client to trust. Its host name is `edgenode`."""
    with Site(folder) as site:
        click.echo(stock_clients.certificate(site), nl=False)


COMMANDS = (credential, certificate)
