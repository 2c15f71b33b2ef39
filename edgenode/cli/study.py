"""`edgenode study`. Each module here named `_study_TOPIC` adds its `COMMANDS`."""

import importlib
import pkgutil

import click

from edgenode import cli


@click.group("study")
def command() -> None:
    """Act on one study, named by its Study Instance UID."""


for _module in pkgutil.iter_modules(cli.__path__):
    if _module.name.startswith("_study_"):
        for _command in importlib.import_module(f"{cli.__name__}.{_module.name}").COMMANDS:
            command.add_command(_command)
