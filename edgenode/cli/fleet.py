import json
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._output import format_option, print_rows
from edgenode.model.amounts import size_text
from edgenode.sync.fleet import facts

_COLUMNS = ("name", "parent", "state", "alarms", "version", "disk_free", "backlog_studies", "reported_at")


@click.command("fleet")
@click.argument("words", nargs=-1)
@format_option
@click.pass_obj
def command(folder: Path, words: tuple[str, ...], output_format: str) -> None:
    """List every site below this node with its health, the worst first.

    WORDS narrow the list, by name, parent, role, version, state or kind of alarm. JSON has every fact.
    """
    with LocalNode(folder) as local:
        found = [facts.of(row) for row in facts.rows(local, " ".join(words))]
    if output_format == "json":
        click.echo(json.dumps(found, indent=2))
        return
    for site in found:
        site["alarms"] = ", ".join(alarm["key"] for alarm in site["alarms"])
        if output_format == "table" and site["disk_free"] is not None:
            site["disk_free"] = size_text(site["disk_free"])
    print_rows(output_format, _COLUMNS, ([site[column] for column in _COLUMNS] for site in found))
