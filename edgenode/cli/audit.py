import sys
from dataclasses import astuple
from pathlib import Path
from typing import Any, BinaryIO

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import together
from edgenode.cli._output import format_option, print_rows
from edgenode.runtime import audit

_filtered = together(
    click.argument("text", default=""),
    click.option("--action", type=click.Choice(audit.ACTIONS), help="Only entries of this kind."),
    click.option("--since", "--from", "since", metavar="YYYY-MM-DD", default="", help="From this day (UTC)."),
    click.option(
        "--until", "--to", "until", metavar="YYYY-MM-DD", default="", help="Up to and including this day."
    ),
)


@click.group("audit")
def command() -> None:
    """Search, export and verify the trail of who did what."""


@command.command("list")
@_filtered
@click.option(
    "--limit", type=click.IntRange(1, 10**9), default=100, show_default=True, help="Stop after this many."
)
@format_option
@click.pass_obj
def list_(folder: Path, /, limit: int, output_format: str, **wanted: Any) -> None:
    """Show the newest entries. TEXT is part of an actor, protocol, study UID, detail or address."""
    with LocalNode(folder) as local:
        found = audit.search(local.private, audit.Filter(**wanted), limit=limit)
    print_rows(output_format, audit.COLUMNS[:-2], (astuple(entry)[:-2] for entry in found))


@command.command("export")
@_filtered
@click.option(
    "--format",
    "output_format",
    type=click.Choice(list(audit.EXPORT_TYPES)),
    default="jsonl",
    show_default=True,
    help="JSON lines, or CSV for a spreadsheet.",
)
@click.pass_obj
def export(folder: Path, /, output_format: str, **wanted: Any) -> None:
    """Print the trail, oldest first. A whole one in JSON lines can be verified anywhere."""
    with LocalNode(folder) as local:
        lines = audit.export(local.private, audit.Filter(**wanted), output_format)
        record(local, "export", detail="audit trail")
        sys.stdout.buffer.writelines(lines)


@command.command("verify")
@click.argument("file", type=click.File("rb"), required=False)
@click.option(
    "--anchor", metavar="HASH", default="", help="A hash printed earlier, which must still be there."
)
@click.pass_obj
def verify(folder: Path, file: BinaryIO | None, anchor: str) -> None:
    """Check the chain of this node's trail, or of an exported FILE, and print the newest hash."""
    if file:
        count, head = audit.verify_entries(audit.read_export(file), anchor)
    else:
        with LocalNode(folder) as local:
            count, head = audit.verify(local.private, anchor)
    click.echo(f"The chain of {count} entries is whole. Keep its newest hash somewhere else:", err=True)
    click.echo(head)
