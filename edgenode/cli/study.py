"""`edgenode study`. Each module here named `_study_TOPIC` adds its `COMMANDS`."""

import click

from edgenode.model.modules import modules_of


@click.group("study", commands=[each for m in modules_of("edgenode.cli", "_study_*") for each in m.COMMANDS])
def command() -> None:
    """Act on one study, named by its Study Instance UID."""
