from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor, record
from edgenode.cli._studies import named_study


@click.command()
@click.argument("uid")
@click.option("--off", is_flag=True, help="Remove the urgent mark.")
@click.pass_obj
def urgent(folder: Path, uid: str, off: bool) -> None:
    """Mark a study as urgent, so that it is sent before the others on every link."""
    from edgenode.clinical.urgency import set_urgent

    with LocalNode(folder) as local:
        study = named_study(local.archive, uid)
        set_urgent(local.archive, study.key, not off, actor().name)
        detail = "study urgent --off" if off else "study urgent"
        record(local, "configure", studies=[study.key], detail=detail)
    click.echo(f"Study {study.uid} is {'not ' if off else ''}urgent.")


COMMANDS = [urgent]
