"""Shows what a change to the network will do, and asks before it is made."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._output import print_rows
from edgenode.model.documents import site_of, uid_of

if TYPE_CHECKING:
    from edgenode.model.plan import Plan

F = TypeVar("F", bound=Callable[..., Any])


def plan_options(command: F) -> F:
    command = click.option("--yes", is_flag=True, help="Do not ask.")(command)
    return click.option("--dry-run", is_flag=True, help="Only say what would happen.")(command)


def confirm(plan: "Plan", *, yes: bool, dry_run: bool) -> None:
    """Prints the plan, and ends the command unless it is to be carried out."""
    show(plan)
    if dry_run:
        raise SystemExit(0)
    if not yes:
        click.confirm("Go on?", abort=True, err=True)


def show(plan: "Plan") -> None:
    for line in plan.lines:
        click.echo(str(line), err=True)
    for key, count in plan.studies.items():
        click.echo(f"  {uid_of(key)!r} of {site_of(key)}: {count}", err=True)


def print_studies(local: LocalNode, studies: Mapping[str, int], output_format: str) -> None:
    keywords = ("PatientID", "PatientName", "StudyDate", "AccessionNumber")
    rows = [
        (
            study.uid,
            study.site,
            *(study.attributes.get(k, "") for k in keywords),
            studies[study.key],
            study.known,
        )
        for study in local.archive.index.studies.with_keys(list(studies))
    ]
    print_rows(
        output_format, ("study", "site", "patient_id", "name", "date", "accession", "missing", "images"), rows
    )
