"""Reads a backup's passphrase. It is never an argument, which other users of the machine could read."""

import os
from pathlib import Path

import click

from edgenode.model.errors import BadConfig
from edgenode.model.text import read_text

VARIABLE = "EDGENODE_BACKUP_PASSPHRASE"

passphrase_option = click.option(
    "--passphrase-file",
    type=click.Path(path_type=Path),
    help=f"Holds the passphrase that encrypts the backup. Default: ${VARIABLE}, or no encryption.",
)


def read_passphrase(file: Path | None) -> str:
    if not file:
        return os.environ.get(VARIABLE, "").strip()
    if passphrase := read_text(file).strip():
        return passphrase
    raise BadConfig(f"{file} is empty. Write the passphrase into it.")
