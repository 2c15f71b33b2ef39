from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._output import format_option, print_rows


@click.command("sql")
@click.argument("query")
@click.option(
    "--timeout",
    metavar="SECONDS",
    type=click.FloatRange(min=0, min_open=True),
    default=10,
    show_default=True,
    help="Stop the query after this long.",
)
@format_option
@click.pass_obj
def command(folder: Path, query: str, timeout: float, output_format: str) -> None:
    """Run a read-only SQL query on the views patients, studies, series and instances.

    In each view, attr(header, 'Keyword') gives any attribute:

    \b
      SELECT modality, avg(attr(header, 'KVP')) FROM instances GROUP BY 1
    """
    from edgenode.archive.search import private_names, select

    with LocalNode(folder) as local:
        columns, rows = select(local.archive, query, (), private_names(folder), timeout)
        # The query's text stays out of the trail, since it may name a patient.
        record(local, "search", detail="sql")
    print_rows(output_format, columns, rows)
