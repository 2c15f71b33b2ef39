from datetime import datetime
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._output import format_option, print_rows


@click.group("hl7")
def command() -> None:
    """See the messages from and to the record system that are refused or waiting."""


@command.command("refused")
@format_option
@click.pass_obj
def refused(folder: Path, output_format: str) -> None:
    """List the messages that this node refused. JSON and CSV have their text too."""
    from edgenode.records import inbox

    columns = ("id", "at", "sender", "problem", "text")[: 4 if output_format == "table" else 5]
    with LocalNode(folder) as local:
        rows = [
            (
                one.id,
                f"{datetime.fromtimestamp(one.at):%Y-%m-%d %H:%M}",
                one.sender,
                str(one.problem),
                one.text,
            )
            for one in inbox.refused(local)
        ]
        record(local, "view", detail="refused HL7 messages")
    print_rows(output_format, columns, [row[: len(columns)] for row in rows])


@command.command("outbox")
@format_option
@click.pass_obj
def outbox_(folder: Path, output_format: str) -> None:
    """List what the record system has yet to take."""
    from edgenode.records import outbox

    with LocalNode(folder) as local:
        rows = [
            (one.id, one.study, "report" if one.report else "images", one.state.value, str(one.problem))
            for one in outbox.unfinished(local)
        ]
    print_rows(output_format, ("id", "study", "about", "state", "problem"), rows)


@command.command("retry")
@click.pass_obj
def retry(folder: Path) -> None:
    """Send again, now, what the record system refused."""
    from edgenode.records import outbox

    with LocalNode(folder) as local:
        outbox.retry(local)
        local.wakeup.notify()


@command.command("dismiss")
@click.argument("where", type=click.Choice(["refused", "outbox"]))
@click.argument("number", metavar="ID", type=click.IntRange(1, 1 << 62))
@click.pass_obj
def dismiss(folder: Path, where: str, number: int) -> None:
    """Give up on one message of either list."""
    from edgenode.records import inbox, outbox

    with LocalNode(folder) as local:
        (inbox if where == "refused" else outbox).dismiss(local, number)
        record(local, "configure", detail="HL7 message dismissed")
