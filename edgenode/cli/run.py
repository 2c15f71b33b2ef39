import asyncio
import os
import sys
from pathlib import Path

import click


@click.command("run")
@click.pass_obj
def command(folder: Path) -> None:
    """Run the node in the foreground, until SIGTERM or Ctrl-C."""
    from edgenode.archive.local_node import LocalNode
    from edgenode.node import new_site
    from edgenode.node.logs import start_logging
    from edgenode.node.run import run
    from edgenode.sync.lifecycle import cloned
    from edgenode.verify.databases import repair_suspects

    start_logging()
    new_site.finish(folder)
    repair_suspects(folder)
    with LocalNode(folder) as local:
        asyncio.run(run(local))
    if cloned.is_requested(folder):  # a new process has nothing of the old node open
        os.execv(sys.executable, [sys.executable, "-m", "edgenode", "--dir", str(folder), "run"])
