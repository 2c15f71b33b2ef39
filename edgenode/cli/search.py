from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._output import format_option, print_rows
from edgenode.index.search.levels import LEVELS, Level

_AUDITED_AT_ONCE = 1000


@click.command("search")
@click.argument("words", metavar="QUERY...", nargs=-1, required=True)
@click.option("--level", type=click.Choice(LEVELS), default="study", show_default=True, help="What a row is.")
@click.option("--columns", metavar="KEY,...", default="", help="The attributes to show.")
@click.option("--order", metavar="KEY,...", default="", help="Sort by these; a leading - descends.")
@click.option("--limit", type=click.IntRange(min=0), help="Stop after this many rows.")
@format_option
@click.pass_obj
def command(
    folder: Path,
    words: tuple[str, ...],
    level: Level,
    columns: str,
    order: str,
    limit: int | None,
    output_format: str,
) -> None:
    """Search every attribute of every instance, without regard to case or accents.

    \b
    All the terms of QUERY must hold. Put it in single quotes for the shell.
      KVP=83   00180060=83   KVP<90   KVP=80..120   Modality!=CT
      StudyDate=2024-03      PatientName=nunez^*    Modality=CT,MR
      SeriesDescription="t1 sag*"
      nodule   nod*   "left lung"     words in any text, reports included
      *                               everything
    """
    from edgenode.archive.find import Query
    from edgenode.archive.search import private_names, search, split_keys, unmatched_term

    with LocalNode(folder) as local:
        query = Query(
            level,
            search=" ".join(words),
            fields=split_keys(columns),
            order=split_keys(order),
            limit=limit,
            private=private_names(folder),
        )
        names, results = search(local.archive, query)

        def rows() -> Iterator[list[Any]]:
            while batch := list(islice(results, _AUDITED_AT_ONCE)):
                studies = (key for hit, _ in batch for key in hit.studies)
                record(local, "search", studies=studies)
                yield from (row for _, row in batch)

        first = list(islice(results, 1))
        results = chain(first, results)
        print_rows(output_format, names, rows())
        if not first and limit != 0:
            click.echo(f"Nothing matches {unmatched_term(local.archive, query) or 'all of that'}.", err=True)
