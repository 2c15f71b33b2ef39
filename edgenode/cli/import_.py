import json
import logging
import sys
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._progress import tracked

_NAMES_SHOWN = 5
_ByReason = dict[str, list[str]]


@click.command("import")
@click.argument("paths", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--charset", default="", help="The character set of files that name none, such as 'ISO_IR 144'."
)
@click.option("--json", "as_json", is_flag=True, help="Print the counts, and every skipped file, as JSON.")
@click.pass_obj
def command(folder: Path, paths: tuple[Path, ...], charset: str, as_json: bool) -> None:
    """Store DICOM files, folders, DICOMDIR media and zip, tar, gzip, xz and bzip2 files.

    Run it again after an interruption, and it goes on where it stopped. Files that are not DICOM are
    skipped. The exit code is 1 if a DICOM file could not be stored.
    """
    from edgenode.files import importer, sources
    from edgenode.runtime import devices

    devices.check_charset(charset)
    logging.disable(logging.WARNING)  # The summary gives each reason once.
    tally = importer.Tally()
    with LocalNode(folder) as local:
        entries = list(sources.entries(paths, avoid=local.folder))
        try:
            for entry, outcome in tracked(importer.run(local, entries, charset), len(entries), "Importing"):
                tally.add(entry.name, outcome)
        finally:
            _report(tally.states["stored"], tally.states["duplicate"], tally.skipped, tally.warned, as_json)
            if tally.studies:
                record(local, "store", studies=tally.studies)
    if tally.states["refused"]:
        sys.exit(1)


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
