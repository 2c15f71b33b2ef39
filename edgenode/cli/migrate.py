from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._progress import tracked


@click.command("migrate")
@click.option(
    "--couchdb",
    "url",
    metavar="URL",
    envvar="EDGENODE_COUCHDB_URL",
    show_envvar=True,
    help="Move to this CouchDB: http://ADMIN:PASSWORD@HOST:5984.",
)
@click.option("--embedded", is_flag=True, help="Move to the embedded store.")
@click.pass_context
def command(ctx: click.Context, url: str | None, embedded: bool) -> None:
    """Move the catalog and the objects to another back end.

    It reads back and compares all that it copies, and carries on where it stopped. The node may run
    meanwhile, and must be stopped only for the switch at the end.
    """
    from edgenode.admin.backend_migration import migrate

    is_typed = ctx.get_parameter_source("url") is click.core.ParameterSource.COMMANDLINE
    if (embedded and is_typed) or not (embedded or url):
        raise click.UsageError("Give either --couchdb URL or --embedded.")
    folder: Path = ctx.obj
    with LocalNode(folder) as local:
        outcome = migrate(local, None if embedded else url, tracked)
        record(local, "configure", detail="migrate")
    click.echo(outcome)
