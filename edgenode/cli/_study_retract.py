from pathlib import Path

import click

from edgenode.archive import legal_holds
from edgenode.archive.local_node import LocalNode
from edgenode.cli import _plans
from edgenode.cli._audit import actor
from edgenode.cli._options import reason_option
from edgenode.cli._output import format_option, print_rows
from edgenode.cli._studies import named_study
from edgenode.clinical import patient_erasure, retractions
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


@click.command()
@click.argument("uid")
@reason_option
@click.pass_obj
def hold(folder: Path, uid: str, reason: str) -> None:
    """Put a study under a legal hold: no node retracts or erases it until it is released."""
    with LocalNode(folder) as local:
        retractions.place_hold(local, named_study(local.archive, uid).key, actor(), reason)


@click.command()
@click.argument("uid")
@click.pass_obj
def release(folder: Path, uid: str) -> None:
    """End a study's legal holds."""
    with LocalNode(folder) as local:
        retractions.release_hold(local, named_study(local.archive, uid).key, actor())


@click.command()
@format_option
@click.pass_obj
def holds(folder: Path, output_format: str) -> None:
    """List the legal holds."""
    with LocalNode(folder) as local:
        local.archive.try_catch_up_index()
        found = legal_holds.everywhere(local.archive)
    rows = [(uid_of(key), one.author, one.at, one.reason) for key, some in found.items() for one in some]
    print_rows(output_format, ("study", "author", "at", "reason"), rows)


@click.command("erase-patient")
@click.argument("uid")
@reason_option
@_plans.plan_options
@click.pass_obj
def erase_patient(folder: Path, uid: str, reason: str, yes: bool, dry_run: bool) -> None:
    """Erase every study and order of this study's patient, at every node, for good."""
    with LocalNode(folder) as local:
        key = named_study(local.archive, uid).key
        _plans.confirm(plan := patient_erasure.plan(local, key), yes=yes, dry_run=dry_run)
        patient_erasure.erase(local, key, list(plan.studies), actor(), reason)
    click.echo("Erased here. Other nodes erase it when they next sync.")


COMMANDS = [retract, restore, erase, retracted, hold, release, holds, erase_patient]
