import asyncio
import sys
from pathlib import Path

import click


@click.command("join")
@click.argument("invitation")
@click.option("--via", metavar="HOST:PORT", default="", help="Reach the inviter here, now and later.")
@click.option(
    "--filter",
    "filter_file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Send up only the studies that match the Mango selector in this file.",
)
@click.option("--project", default="", help="Send up only this research project's de-identified copies.")
@click.option(
    "--by-courier", is_flag=True, help="There is no connection: join with the first `courier pack`."
)
@click.pass_obj
def command(
    folder: Path, invitation: str, via: str, filter_file: Path | None, project: str, by_courier: bool
) -> None:
    """Link this node to the one that printed INVITATION. "-" reads it from standard input."""
    from edgenode.archive.site import Site
    from edgenode.cli._editing import audit_configured
    from edgenode.model.scope import read_scope
    from edgenode.sync.join import join
    from edgenode.sync.peers import Scope

    scope = Scope(filter=read_scope(filter_file) if filter_file else None, project=project)
    with Site(folder) as site:
        text = sys.stdin.read() if invitation == "-" else invitation
        peer = asyncio.run(join(site, text, scope, via, by_courier=by_courier))
        audit_configured(site, f"join {peer.name}")
    state = "once it unpacks this node's first drive" if by_courier else f"at {peer.address}"
    click.echo(f"Linked to {peer.name} {state}.", err=True)
