import json
import logging
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._progress import tracked
from edgenode.model.errors import BadCall, Refused

if TYPE_CHECKING:
    from edgenode.files.captures import Destination
    from edgenode.files.sources import Entry

_NAMES_SHOWN = 5
_ByReason = dict[str, list[str]]


@click.command("import")
@click.argument("paths", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--charset", default="", help="The character set of files that name none, such as 'ISO_IR 144'."
)
@click.option("--json", "as_json", is_flag=True, help="Print the counts, and every skipped file, as JSON.")
@click.option(
    "--patient-name",
    "PatientName",
    metavar="FAMILY^GIVEN",
    help="Make a study of pictures, for this patient.",
)
@click.option("--patient-id", "PatientID", help="That patient's ID.")
@click.option("--birth-date", "PatientBirthDate", metavar="YYYY-MM-DD", help="That patient's date of birth.")
@click.option("--sex", "PatientSex", metavar="F|M|O", help="That patient's sex.")
@click.option(
    "--physician",
    "ReferringPhysicianName",
    metavar="FAMILY^GIVEN",
    help="The new study's referring physician.",
)
@click.option("--description", "StudyDescription", help="What the new study shows.")
@click.option(
    "--modality", default="", help="What made the pictures, such as US or CR. Default: XC, a camera."
)
@click.option(
    "--order", default="", help="Make the pictures this order's study: its accession number or UID."
)
@click.option("--study", default="", metavar="UID", help="Add the pictures to this study.")
@click.pass_obj
def command(
    folder: Path, /, paths: tuple[Path, ...], charset: str, as_json: bool, **about: str | None
) -> None:
    """Store DICOM files, folders, DICOMDIR media and zip, tar, gzip, xz and bzip2 files.

    Run it again after an interruption, and it goes on where it stopped. Files that are not DICOM are
    skipped. With a patient, an order or a study, it takes pictures instead: JPEG, PNG, HEIC, PDF and MP4.
    The exit code is 1 if a DICOM file or a picture could not be stored.
    """
    from edgenode.files import importer, sources
    from edgenode.runtime import devices

    devices.check_charset(charset)
    logging.disable(logging.WARNING)  # The summary gives each reason once.
    tally, given = importer.Tally(), {name: text for name, text in about.items() if text}
    with LocalNode(folder) as local:
        entries = list(sources.entries(paths, avoid=local.folder))
        if given:
            entries = [one for one in entries if not Path(one.name).name.startswith(".")]
            destination = _destination(local.archive, entries, given)
            outcomes = importer.store_entries(local.archive, entries, "import", destination=destination)
        else:
            outcomes = importer.run(local, entries, charset)
        try:
            for entry, outcome in tracked(outcomes, len(entries), "Importing"):
                tally.add(entry.name, outcome)
        finally:
            _report(tally.states["stored"], tally.states["duplicate"], tally.skipped, tally.warned, as_json)
            if tally.studies:
                local.archive.try_catch_up_index()
                record(local, "store", studies=tally.studies)
    if not tally.studies and str(importer.NEEDS_A_PATIENT) in tally.skipped:
        raise Refused("Pictures need --patient-name and --patient-id, or --order, or --study.")
    if tally.states["refused"]:
        sys.exit(1)


def _destination(archive: Archive, entries: "list[Entry]", given: dict[str, str]) -> "Destination":
    from edgenode.cli._studies import named_study
    from edgenode.clinical import orders
    from edgenode.files import captures

    modality, order, study = (given.pop(name, "") for name in ("modality", "order", "study"))
    if sum(map(bool, (given, order, study))) > 1:
        raise BadCall("Give only one of a patient, --order and --study.")
    if order or study:
        key = orders.get(archive, order).study if order else named_study(archive, study).key
        return captures.known_study(archive, key, modality)
    digests = set()
    for path in {entry.path for entry in entries if not entry.problem}:
        with suppress(OSError), path.open("rb") as file:
            digests.add(captures.digest_of(file))
    return captures.new_study(archive, given, "".join(sorted(digests)), modality)


def _report(stored: int, duplicate: int, reasons: _ByReason, warnings: _ByReason, as_json: bool) -> None:
    skipped = sum(map(len, reasons.values()))
    if as_json:
        click.echo(
            json.dumps(
                {
                    "stored": stored,
                    "duplicate": duplicate,
                    "skipped": skipped,
                    "reasons": reasons,
                    "warnings": warnings,
                }
            )
        )
        return
    click.echo(f"{stored} stored, {duplicate} duplicate, {skipped} skipped")
    _list_names("skipped", reasons)
    _list_names("stored with a warning", warnings)


def _list_names(fate: str, reasons: _ByReason) -> None:
    for reason, names in reasons.items():
        click.echo(f"{len(names)} {fate}: {reason}")
        for name in names[:_NAMES_SHOWN]:
            click.echo(f"    {name if name.isprintable() else ascii(name)}")
        if len(names) > _NAMES_SHOWN:
            click.echo(f"    and {len(names) - _NAMES_SHOWN} more, which --json lists")
