import asyncio
import sys
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.model.amounts import size_text
from edgenode.model.errors import BadCall, NotFound

_drive_argument = click.argument("drive", type=click.Path(exists=True, file_okay=False, path_type=Path))


@click.group("courier")
def command() -> None:
    """Carry a link's backlog on a USB drive, where there is no connection."""


@command.command()
@_drive_argument
@click.option(
    "--peer", "name", metavar="NAME", help="Whom it is for. Default: this node's only parent, or only peer."
)
@click.option("--all", "everything", is_flag=True, help="Also what the peer once confirmed, as after a loss.")
@click.pass_obj
def pack(folder: Path, drive: Path, name: str | None, everything: bool) -> None:
    """Write all that a peer lacks to the folder DRIVE, encrypted for that peer."""
    from rich.console import Console
    from rich.progress import Progress

    from edgenode.sync.courier.pack import pack
    from edgenode.sync.trust import peers

    with LocalNode(folder) as local, Progress(console=Console(stderr=True), transient=True) as progress:
        linked = peers.parents(local) or [peer for peer in peers.all_peers(local) if not peer.revoked]
        if not name and len(linked) != 1:
            raise BadCall("Say whom it is for with --peer. See `edgenode peer list`.")
        peer = peers.named(local, name) if name else linked[0]
        task = progress.add_task("Packing")

        def show(done: int, total: int) -> None:
            progress.update(task, completed=done, total=total)

        packed = asyncio.run(pack(local, peer, drive, show, everything=everything))
        record(local, "export", detail=f"courier: {packed.objects} objects for {peer.name}")
    click.echo(
        f"Packed {packed.documents} documents and {packed.objects} objects ({size_text(packed.bytes)}) "
        f"for {peer.name}. The drive can be taken out."
    )
    if packed.left:
        click.echo(f"The drive is full. {packed.left} objects wait for the next one.", err=True)
        sys.exit(1)


@command.command()
@_drive_argument
@click.pass_obj
def unpack(folder: Path, drive: Path) -> None:
    """Import what the folder DRIVE holds for this node. Then pack, to send the receipts back."""
    from edgenode.sync.courier.unpack import unpack

    with LocalNode(folder) as local:
        results = asyncio.run(unpack(local, drive))
    if not results:
        raise NotFound(f"{drive} holds nothing for this node. Give the folder that `courier pack` was given.")
    for result in results:
        click.echo(f"From {result.peer}: {result.documents} documents, {result.objects} new objects.")
        for reason, count in result.refused.items():
            click.echo(f"  {count} refused: {reason}")
        if result.is_damaged:
            click.echo(f"  Some of it is damaged or missing. {result.peer} will pack that again next time.")
    sys.exit(any(result.refused or result.is_damaged for result in results))
