from datetime import date
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli import _plans
from edgenode.cli._audit import actor
from edgenode.cli._output import format_option, print_rows
from edgenode.clinical import retention

_modality_option = click.option(
    "--modality", default="", help="Such as CT. Default: all that have no period of their own."
)


@click.group("retention")
def command() -> None:
    """Remove old studies, here and at every linked site. Nothing is removed until `retention start`."""


@command.command("set")
@_modality_option
@click.option("--years", type=int, required=True, help="Keep a study for this long.")
@click.option("--until-age", type=int, default=0, help="And at least until its patient is this old.")
@click.pass_obj
def set_(folder: Path, modality: str, years: int, until_age: int) -> None:
    """Add or change a period. This stops retention, until it is started again."""
    with LocalNode(folder) as local:
        retention.set_period(local, retention.Period(modality, years, until_age), actor())
    click.echo("Saved. See what it would remove with `edgenode retention start --dry-run`.", err=True)


@command.command()
@_modality_option
@click.pass_obj
def remove(folder: Path, modality: str) -> None:
    """Remove a period. This stops retention, until it is started again."""
    with LocalNode(folder) as local:
        retention.remove_period(local, modality, actor())


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the periods, and whether they are in force."""
    with LocalNode(folder) as local:
        is_started = retention.is_started(local)
        rows = [(one.modality, one.years, one.until_age, is_started) for one in retention.periods(local)]
    print_rows(output_format, ("modality", "years", "until_age", "in_force"), rows)


@command.command()
@_plans.plan_options
@click.pass_obj
def start(folder: Path, yes: bool, dry_run: bool) -> None:
    """Show which studies have outlived their period, and have the running node retract them from now on."""
    with LocalNode(folder) as local:
        _plans.confirm(retention.plan(local, today := date.today()), yes=yes, dry_run=dry_run)
        retention.start(local, today, actor())
    click.echo("Started.", err=True)


@command.command()
@click.pass_obj
def stop(folder: Path) -> None:
    """Retract no more. `study restore` brings back what is not erased yet."""
    with LocalNode(folder) as local:
        retention.stop(local, actor())
