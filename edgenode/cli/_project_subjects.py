"""The `project` commands for a coordinator's work: subjects and sign-off."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor
from edgenode.cli._output import format_option, print_rows
from edgenode.model.errors import BadCall

if TYPE_CHECKING:
    from edgenode.deid.project.id_lists import Listed
    from edgenode.deid.project.roster import Outcome

_list_argument = click.argument(
    "path", metavar="FILE", type=click.Path(exists=True, dir_okay=False, path_type=Path)
)


def _read(path: Path) -> "list[Listed]":
    from edgenode.deid.project import id_lists

    with path.open("rb") as file:
        return id_lists.read(file.read(id_lists.MAX_BYTES + 1))


def _report(done: str, outcome: "Outcome", if_ambiguous: str) -> None:
    click.echo(f"{done}: {outcome.listed}.")
    notes = {
        "No study here has these IDs yet, so check them": outcome.unknown,
        if_ambiguous: outcome.ambiguous,
    }
    for note, lines in notes.items():
        if lines:
            click.echo(f"{note}. Lines: {', '.join(map(str, lines))}.", err=True)
    sys.exit(1 if outcome.ambiguous else 0)


@click.command()
@click.argument("name")
@_list_argument
@click.pass_obj
def enrol(folder: Path, name: str, path: Path) -> None:
    """Enrol the patients in FILE, a workbook or CSV with the columns Patient ID, Trial ID and Site.

    Only the first column is required. With `--enrolled-only`, a project covers nobody else.
    """
    from edgenode.deid.project import roster

    with LocalNode(folder) as local:
        outcome = roster.enrol(local, name, _read(path), by=actor())
    _report(
        "Listed",
        outcome,
        "These IDs belong to several people, so nobody is enrolled by them. Add their sites",
    )


@click.command("opt-out-list")
@click.argument("name")
@_list_argument
@click.pass_obj
def opt_out_list(folder: Path, name: str, path: Path) -> None:
    """Keep the patients in FILE out of this project. It is as for `enrol`, or has trial IDs or pseudonyms."""
    from edgenode.deid.project import roster

    with LocalNode(folder) as local:
        outcome = roster.opt_out(local, name, _read(path), by=actor())
    _report("Opted out", outcome, "These IDs belong to several people, who are all opted out")


@click.command()
@click.argument("name")
@format_option
@click.pass_obj
def subjects(folder: Path, name: str, output_format: str) -> None:
    """List the subjects and their studies, as the copies show them."""
    from edgenode.deid.project import roster

    with LocalNode(folder) as local:
        entries = roster.listing(local, name)
    rows = [
        (one.pseudonym, one.trial_id, one.sex, *visit, "may be two people" if one.is_mixed else "")
        for one in entries
        for visit in one.visits
    ]
    print_rows(output_format, ("pseudonym", "trial_id", "sex", "study", "date", "modalities", "note"), rows)


@click.command()
@click.argument("name")
@click.argument("subject")
@click.option("--into", metavar="SUBJECT", required=True, help="The subject whose pseudonym and shift stay.")
@click.pass_obj
def merge(folder: Path, name: str, subject: str, into: str) -> None:
    """Make two subjects one. Name each by pseudonym or trial ID. SUBJECT's copies are replaced."""
    from edgenode.deid.project import roster

    with LocalNode(folder) as local:
        roster.merge(local, name, subject, into, by=actor())
    click.echo("The subjects are merged.")


@click.command()
@click.argument("name")
@click.argument("uids", metavar="STUDY...", nargs=-1, required=True)
@click.pass_obj
def split(folder: Path, name: str, uids: tuple[str, ...]) -> None:
    """Move studies to a new subject, and print its pseudonym. Name them as `subjects` does."""
    from edgenode.deid.project import roster

    with LocalNode(folder) as local:
        click.echo(roster.split(local, name, uids, by=actor()))


@click.command("key-table")
@click.argument("name")
@click.option("--reason", required=True, help="Why. It goes in the audit trail, so name no patient.")
@format_option
@click.pass_obj
def key_table(folder: Path, name: str, reason: str, output_format: str) -> None:
    """Print each subject's Patient ID and date shift, for joining other records. This is audited."""
    from edgenode.deid.project import roster

    with LocalNode(folder) as local:
        print_rows(output_format, roster.KEY_COLUMNS, roster.key_table(local, name, reason, by=actor()))


@click.command("sign-off")
@click.argument("name")
@click.argument("uids", metavar="[STUDY]...", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Sign off every study that waits.")
@click.option(
    "--sheets",
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write a contact sheet of each waiting study here.",
)
@format_option
@click.pass_obj
def sign_off_(
    folder: Path, name: str, uids: tuple[str, ...], everything: bool, sheets: Path | None, output_format: str
) -> None:
    """List the studies that wait for sign-off, or release those named."""
    from edgenode.deid.project import copier, sign_off

    with LocalNode(folder) as local:
        waiting = sign_off.waiting(local, name)
        if not {study.uid for study in waiting}.issuperset(uids):
            raise BadCall("Nothing was chosen, or it no longer waits for sign-off.")
        if sheets:
            sheets.mkdir(parents=True, exist_ok=True)
            for study in waiting:
                sign_off.contact_sheet(local, name, study).save(sheets / f"{study.uid}.png")
        if not (uids or everything):
            rows = [(one.uid, one.pseudonym, one.modalities, len(one.items), one.masked) for one in waiting]
            print_rows(output_format, ("study", "pseudonym", "modalities", "copies", "masked"), rows)
            return
        items = [item for study in waiting if everything or study.uid in uids for item in study.items]
        click.echo(f"Signed off: {sign_off.sign(local, name, items, by=actor())}.")
        copier.update(local, name)


COMMANDS = [enrol, opt_out_list, subjects, merge, split, key_table, sign_off_]
