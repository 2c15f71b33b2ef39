from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor
from edgenode.cli._options import reason_option
from edgenode.cli._output import format_option, print_rows
from edgenode.cli._studies import named_study
from edgenode.clinical import corrections
from edgenode.clinical.common import studies_of_patient
from edgenode.model.documents import uid_of
from edgenode.model.errors import BadCall


@click.group("correction")
def command() -> None:
    """Correct patients and referrals. The originals are kept."""


@command.command(epilog=f"KEYWORD is one of {', '.join(corrections.KEYWORDS)}.")
@click.argument("uid")
@click.argument("values", metavar="KEYWORD=VALUE...", nargs=-1, required=True)
@click.option("--patient", is_flag=True, help="Correct every study of this study's patient.")
@reason_option
@click.pass_obj
def add(folder: Path, uid: str, values: tuple[str, ...], patient: bool, reason: str) -> None:
    """Correct the study UID at every node, and print the correction's id."""
    if not all("=" in value for value in values):
        raise BadCall("Write each correction as KEYWORD=VALUE, such as PatientName=Silva^Maria.")
    changes = {keyword: text for keyword, _, text in (value.partition("=") for value in values)}
    if patient and not changes.keys() <= set(corrections.PATIENT_KEYWORDS):
        raise BadCall(f"--patient goes with {', '.join(corrections.PATIENT_KEYWORDS)} only.")
    with LocalNode(folder) as local:
        key = named_study(local.archive, uid).key
        studies = studies_of_patient(local.archive, key) if patient else [key]
        click.echo(corrections.correct(local, studies, changes, actor(), reason))


@command.command()
@click.argument("uid")
@click.option("--into", required=True, metavar="UID", help="A study of the patient whose identity is right.")
@reason_option
@click.pass_obj
def merge(folder: Path, uid: str, into: str, reason: str) -> None:
    """Merge the patient of the study UID, with all their studies, into another patient."""
    with LocalNode(folder) as local:
        source, target = (named_study(local.archive, name).key for name in (uid, into))
        click.echo(corrections.merge(local, source, target, actor(), reason))


@command.command()
@click.argument("correction", metavar="ID")
@click.pass_obj
def undo(folder: Path, correction: str) -> None:
    """Undo a correction or a merge."""
    with LocalNode(folder) as local:
        click.echo(corrections.undo(local, correction, actor()))


@command.command("list")
@click.argument("uid", required=False)
@format_option
@click.pass_obj
def list_(folder: Path, uid: str | None, output_format: str) -> None:
    """List the corrections of one study, or of all, newest first."""
    with LocalNode(folder) as local:
        changes = corrections.history(local.archive, named_study(local.archive, uid).key if uid else None)
    columns = ("id", "study", "keyword", "old", "new", "author", "node", "at", "reason", "state")
    rows = [
        (c.id, uid_of(c.study), c.keyword, c.old, c.new, c.author, c.node, c.at, c.reason, _state(c))
        for c in changes
    ]
    print_rows(output_format, columns, rows)


def _state(change: corrections.Change) -> str:
    state = "in effect" if change.in_effect else "undone" if change.undone else "replaced"
    return f"{state}, clash" if change.clash else state
