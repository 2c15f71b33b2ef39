from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.index.search.levels import LEVELS, Level


@click.command("parquet")
@click.argument("target", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--search", metavar="QUERY", default="", help="As for `edgenode search`. Default: everything.")
@click.option(
    "--level", type=click.Choice(LEVELS), default="instance", show_default=True, help="What a row is."
)
@click.option("--columns", metavar="KEY,...", default="", help="The attributes. Default: all of the level.")
@click.pass_obj
def command(folder: Path, target: Path, search: str, level: Level, columns: str) -> None:
    """Write the metadata that a search finds to FILE, as Parquet.

    It needs the extra: run `pip install ".[parquet]"` in edgenode's source folder.
    """
    from edgenode.archive.find import Query
    from edgenode.archive.search import private_names, split_keys
    from edgenode.insight import parquet

    with LocalNode(folder) as local:
        query = Query(level, search=search, fields=split_keys(columns), private=private_names(folder))
        count, studies = parquet.write(local.archive, query, target)
        record(local, "export", studies=sorted(studies), detail="parquet")
    click.echo(f"{count} rows written to {target}")
