import asyncio
import os
import sys
from pathlib import Path
from typing import Any

import click

from edgenode.cli._options import listening_options, listening_settings
from edgenode.model.errors import BadCall, NotFound
from edgenode.settings.config import CONFIG_FILE


@click.command("run")
@click.option("--first-run", is_flag=True, help="If the folder has no node, offer a page that creates one.")
@listening_options
@click.pass_obj
def command(folder: Path, /, first_run: bool, **given: Any) -> None:
    """Run the node in the foreground, until SIGTERM or Ctrl-C.

    The address and the ports go with --first-run, and count only for a node that is not made yet.
    """
    source = click.get_current_context().get_parameter_source
    if not first_run and any(source(name) != click.core.ParameterSource.DEFAULT for name in given):
        raise BadCall("The address and the ports go with --first-run. A node has them in its edgenode.toml.")
    from edgenode.archive.local_node import LocalNode
    from edgenode.node import new_site
    from edgenode.node.logs import start_logging
    from edgenode.node.run import run
    from edgenode.sync.lifecycle import cloned
    from edgenode.verify.databases import repair_suspects

    start_logging()
    if not (folder / CONFIG_FILE).exists():
        if not first_run:
            raise NotFound(
                f"There is no node in {folder}. Run `edgenode init`, add --first-run, or pass --dir."
            )
        from edgenode.node.first_run import offer

        if not asyncio.run(offer(folder, listening_settings(given))):
            return
    new_site.finish(folder)
    repair_suspects(folder)
    with LocalNode(folder) as local:
        asyncio.run(run(local))
    if cloned.is_requested(folder):  # a new process has nothing of the old node open
        os.execv(sys.executable, [sys.executable, "-m", "edgenode", "--dir", str(folder), "run"])
