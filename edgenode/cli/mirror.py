from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import filter_option
from edgenode.cli._output import format_option, print_rows
from edgenode.model.canonical import Json

_COLUMNS = ("name", "state", "pending", "doc_write_failures", "filtered", "both_ways", "problem")


@click.group("mirror")
def command() -> None:
    """Keep a standby copy of this node's databases on another CouchDB."""


@command.command("add")
@click.argument("url", envvar="EDGENODE_MIRROR_URL")
@filter_option("Copy only the studies that match the selector in FILE.")
@click.option("--both-ways", is_flag=True, help="Also copy back what is stored at the mirror.")
@click.pass_obj
def add(folder: Path, url: str, selector: Json | None, both_ways: bool) -> None:
    """Start a mirror, or change one.

    URL, or $EDGENODE_MIRROR_URL, is http://ADMIN:PASSWORD@HOST:5984. That login is used once, and not kept.
    """
    from edgenode.admin import mirrors

    with LocalNode(folder) as local:
        mirror = mirrors.add(local, url, selector, both_ways)
        record(local, "configure", detail=f"mirror add {mirror.name}")
        click.echo(
            f"Mirroring to {mirror.name}. To serve from it, create a node with "
            f"`edgenode init --name {local.name} --couchdb URL`."
        )


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """Show each mirror's state, as CouchDB's scheduler has it."""
    from edgenode.admin import mirrors

    with LocalNode(folder) as local:
        rows = [[state[column] for column in _COLUMNS] for state in mirrors.states(local)]
    print_rows(output_format, _COLUMNS, rows)


@command.command("remove")
@click.argument("name")
@click.pass_obj
def remove(folder: Path, name: str) -> None:
    """Stop a mirror. What it has got stays there."""
    from edgenode.admin import mirrors

    with LocalNode(folder) as local:
        mirrors.remove(local, name)
        record(local, "configure", detail=f"mirror remove {name}")
    click.echo(f"Stopped mirroring to {name}.")
