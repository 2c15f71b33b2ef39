"""The command line. Each public module here is one command, named `command`. Internal.

`--help` imports them all, so what is slow to import is imported inside the function that needs it.
"""

import gc
import importlib
import os
import pkgutil
import sys
from pathlib import Path

import click

from edgenode import __version__
from edgenode.model.errors import EdgenodeError


class _Commands(click.Group):
    """Imports only the command that is called, so that `status` answers at once."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        names = (module.name for module in pkgutil.iter_modules(__path__))
        return sorted(name.rstrip("_") for name in names if not name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = "import_" if cmd_name == "import" else cmd_name
        command: click.Command = importlib.import_module(f"{__name__}.{module}").command
        _summarise(command)
        return command


def _summarise(command: click.Command) -> None:
    """Lists of commands show each one's whole first sentence, which click would cut off at the margin."""
    command.short_help = command.get_short_help_str(limit=200)
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            _summarise(subcommand)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--dir",
    "folder",
    envvar="EDGENODE_DIR",
    default=".",
    type=click.Path(file_okay=False, path_type=Path),
    help="The node's folder. Default: $EDGENODE_DIR, or the current folder.",
)
@click.version_option(__version__, prog_name="edgenode")
@click.pass_context
def cli(ctx: click.Context, folder: Path) -> None:
    """Move medical images out of places with bad connectivity."""
    ctx.obj = folder.absolute()


def main() -> None:
    # Nothing here multiplies matrices, and BLAS would start a spinning thread per core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Headers are many small containers with no cycles, which the collector would scan over and over.
    gc.set_threshold(50_000)
    try:
        cli(prog_name="edgenode")
    except (EdgenodeError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_code if isinstance(error, EdgenodeError) else 1)
