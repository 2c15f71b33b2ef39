from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import filter_option
from edgenode.cli._output import format_option, print_rows
from edgenode.model.canonical import Json


@click.group("pool")
def command() -> None:
    """Manage pools of readers, which take the cases that no physician's reader has."""


@command.command("add")
@click.argument("name")
@filter_option("Take only the studies that match the selector in this file.")
@click.pass_obj
def add(folder: Path, name: str, selector: Json | None) -> None:
    """Add a pool, or replace its filter. Give it members with `edgenode user add --pool`."""
    from edgenode.web import readers

    with LocalNode(folder) as local:
        readers.add_pool(local, readers.Pool(name, selector))
        record(local, "configure", detail=f"pool {name} set")
    click.echo(f"Added the pool {name}.", err=True)


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the pools, with their members."""
    from edgenode.web import readers

    with LocalNode(folder) as local:
        rows, everyone = [], readers.all_readers(local)
        for pool in readers.pools(local):
            members = [one for one in everyone if one.profile.scope and pool.name in one.profile.scope.pools]
            away = [one.account for one in members if one.profile.away]
            rows.append((pool.name, [one.account for one in members], away, pool.filter))
    print_rows(output_format, ("name", "members", "away", "filter"), rows)


@command.command("remove")
@click.argument("name")
@click.pass_obj
def remove(folder: Path, name: str) -> None:
    """Remove a pool. Its members lose its cases, and gain nothing."""
    from edgenode.web import readers

    with LocalNode(folder) as local:
        readers.remove_pool(local, name)
        record(local, "configure", detail=f"pool {name} removed")
    click.echo(f"Removed the pool {name}.", err=True)
