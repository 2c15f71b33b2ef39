import asyncio
import sys
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import filter_option
from edgenode.model.canonical import Json


@click.command("join")
@click.argument("invitation")
@click.option("--via", metavar="HOST:PORT", default="", help="Reach the inviter here, now and later.")
@filter_option("Send up only the studies that match the selector in FILE.")
@click.option(
    "--project", metavar="P", default="", help="Send up only this research project's de-identified copies."
)
@click.option(
    "--by-courier", is_flag=True, help="There is no connection: join with the first `courier pack`."
)
@click.pass_obj
def command(
    folder: Path, invitation: str, via: str, selector: Json | None, project: str, by_courier: bool
) -> None:
    """Link this node to the one that printed INVITATION. "-" reads it from standard input."""
    from edgenode.sync.trust.join import join
    from edgenode.sync.trust.peers import Scope

    scope = Scope(filter=selector, project=project)
    with LocalNode(folder) as local:
        text = sys.stdin.read() if invitation == "-" else invitation
        peer = asyncio.run(join(local, text, scope, via, by_courier=by_courier))
        record(local, "configure", detail=f"join {peer.name}")
    state = "once it unpacks this node's first drive" if by_courier else f"at {peer.address}"
    click.echo(f"Linked to {peer.name} {state}.", err=True)
