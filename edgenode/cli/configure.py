from pathlib import Path
from typing import Any

import click
import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadConfig
from edgenode.model.text import read_text


@click.command("configure")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.pass_obj
def command(folder: Path, file: Path) -> None:
    """Replace all settings with those in a JSON FILE, and print the keys that changed. For scripts.

    FILE is like {"node": {"name": "hub", "role": "regional"}, "cache": {"max_gb": 500}}. Keys that it
    leaves out return to their defaults, except for [storage]. If any is wrong, nothing changes.
    """
    from edgenode.admin.apply_config import configure

    try:
        given = msgspec.json.decode(read_text(file), type=dict[str, dict[str, Any]])
    except (msgspec.DecodeError, RecursionError) as error:
        raise BadConfig(f"{file} is not JSON with an object for each table: {error}. Correct it.") from None
    with LocalNode(folder) as local:
        for key in configure(local, given, str(file)):
            click.echo(key)
