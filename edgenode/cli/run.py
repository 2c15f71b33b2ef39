import asyncio
from pathlib import Path

import click


@click.command("run")
@click.pass_obj
def command(folder: Path) -> None:
    """Run the node in the foreground, until SIGTERM or Ctrl-C."""
    from edgenode.archive.local_node import LocalNode
    from edgenode.node.logs import start_logging
    from edgenode.node.run import run
    from edgenode.verify.databases import repair_suspects

    start_logging()
    repair_suspects(folder)
    with LocalNode(folder) as local:
        asyncio.run(run(local))
