from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._progress import tracked


@click.command("reindex")
@click.pass_obj
def command(folder: Path) -> None:
    """Build the index again from the catalog. If interrupted, run it again: it goes on where it was.

    Until it ends, queries wait. Nothing stored is touched.
    """
    from edgenode.index.rebuilding import begin, documents_indexed

    with LocalNode(folder) as local:
        archive = local.archive
        done, total = begin(archive.index, archive.catalog)
        if done:
            click.echo(f"Going on after {done} documents", err=True)
        for _ in tracked(documents_indexed(archive.index), total - done, "Indexing"):
            pass
    click.echo(f"{total} documents indexed")
