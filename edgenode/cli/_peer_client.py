"""The `peer` commands for third-party CouchDB and PouchDB clients."""

from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import scope_options, shared_project_option
from edgenode.model.canonical import Json
from edgenode.sync.trust import couchdb_clients
from edgenode.sync.trust.peers import Scope


@click.command("credential")
@click.argument("name")
@scope_options
@shared_project_option
@click.pass_obj
def credential(
    folder: Path,
    name: str,
    physicians: tuple[str, ...],
    selector: Json | None,
    project: str,
    own_studies: bool | None,
) -> None:
    """Print a URL that a third-party CouchDB or PouchDB can replicate with, as the peer NAME.

    The URL holds a new credential, which replaces NAME's last and cannot be shown again.
    """
    scope = Scope(list(physicians), selector, project, own_studies)
    with LocalNode(folder) as local:
        url = couchdb_clients.enrol(local, name, scope)
        record(local, "configure", detail=f"peer credential {name}")
    click.echo(url)


@click.command("certificate")
@click.pass_obj
def certificate(folder: Path) -> None:
    """Print the sync port's certificate, for such a client to trust. Its host name is `edgenode`."""
    with LocalNode(folder) as local:
        click.echo(couchdb_clients.certificate(local), nl=False)


COMMANDS = [credential, certificate]
