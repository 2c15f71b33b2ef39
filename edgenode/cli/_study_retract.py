from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor
from edgenode.cli._options import reason_option
from edgenode.cli._output import format_option, print_rows
from edgenode.cli._studies import named_study
from edgenode.clinical import retractions
from edgenode.model.documents import uid_of
from edgenode.settings.retraction import RetractionSettings


@click.command()
@click.argument("uid")
@reason_option
@click.pass_obj
def retract(folder: Path, uid: str, reason: str) -> None:
    """Hide a wrong study at every node. It is erased after retraction.grace_days."""
    with LocalNode(folder) as local:
        retractions.retract(local, named_study(local.archive, uid).key, actor(), reason)
        days = local.config.get(RetractionSettings).grace_days
    click.echo(f"Retracted. `edgenode study restore` brings it back for {days:g} days.")


@click.command()
@click.argument("uid")
@click.pass_obj
def restore(folder: Path, uid: str) -> None:
    """Bring back a retracted study that has not been erased yet."""
    with LocalNode(folder) as local:
        retractions.restore(local, named_study(local.archive, uid).key, actor())
    click.echo("Restored.")


@click.command()
@click.argument("uid")
@click.confirmation_option(prompt="Erase it at every node, for good?")
@click.pass_obj
def erase(folder: Path, uid: str) -> None:
    """Erase a retracted study at every node now, for good."""
    with LocalNode(folder) as local:
        retractions.erase(local, named_study(local.archive, uid).key, actor())
    click.echo("Erased here. Other nodes erase it when they next sync.")


@click.command()
@format_option
@click.pass_obj
def retracted(folder: Path, output_format: str) -> None:
    """List what is retracted and can still be restored."""
    with LocalNode(folder) as local:
        rows = [
            (
                uid_of(one.study),
                len(one.digests) or "all",
                one.author,
                one.node,
                one.at,
                one.reason,
                None if one.days_left is None else round(one.days_left, 1),
            )
            for one in retractions.retracted(local)
        ]
    print_rows(output_format, ("study", "instances", "author", "node", "at", "reason", "days_left"), rows)


COMMANDS = [retract, restore, erase, retracted]
