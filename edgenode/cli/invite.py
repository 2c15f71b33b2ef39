from pathlib import Path

import click

from edgenode.cli._scope import filter_option, own_studies_option, physician_option


@click.command("invite")
@click.argument("name")
@physician_option
@filter_option
@click.option("--project", default="", help="Share this research project's copies, and nothing else.")
@own_studies_option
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
    filter_file: Path | None,
    project: str,
    own_studies: bool | None,
    process_of: str,
) -> None:
    """Print a one-time invitation for the node NAME to join this one.

    With no options the node sends its studies up, and gets back all that is added to them.
    """
    from edgenode.archive.site import Site
    from edgenode.cli._editing import audit_configured
    from edgenode.model.scope import read_scope
    from edgenode.sync import peers
    from edgenode.sync.invitations import invite

    scope = peers.Scope(
        list(physicians), read_scope(filter_file) if filter_file else None, project, own_studies
    )
    with Site(folder) as site:
        click.echo(invite(site, name, scope, process_of))
        audit_configured(site, f"invite {name}")
        if peers.find(site, name):
            click.echo(f"Note: whoever joins with this replaces {name}, and gets its studies.", err=True)
