from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import scope_options, shared_project_option
from edgenode.model.canonical import Json


@click.command("invite")
@click.argument("name")
@scope_options
@shared_project_option
@click.option(
    "--process-of",
    metavar="NODE",
    default="",
    help="NAME is a further process of this child, on the same CouchDB databases.",
)
@click.pass_obj
def command(
    folder: Path,
    name: str,
    physicians: tuple[str, ...],
    selector: Json | None,
    project: str,
    own_studies: bool | None,
    process_of: str,
) -> None:
    """Print a one-time invitation for the node NAME to join this one.

    With no options the node sends its studies up, and gets back all that is added to them.
    """
    from edgenode.sync.trust import peers
    from edgenode.sync.trust.invitations import invite

    scope = peers.Scope(list(physicians), selector, project, own_studies)
    with LocalNode(folder) as local:
        click.echo(invite(local, name, scope, process_of))
        record(local, "configure", detail=f"invite {name}")
        if peers.find(local, name):
            click.echo(f"Note: whoever joins with this replaces {name}, and gets its studies.", err=True)
