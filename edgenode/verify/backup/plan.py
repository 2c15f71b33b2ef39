"""The backup that the console sets up: its passphrase, and where it goes on a drive."""

from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall
from edgenode.storage.sqlite import Database

MIN_PASSPHRASE_CHARS = 12
_MIGRATIONS = ("CREATE TABLE backup_plan (passphrase TEXT NOT NULL);",)


def folder_on(drive: Path, local: LocalNode) -> Path:
    return drive / f"edgenode-backup-{local.name}"


def passphrase(local: LocalNode) -> str:
    """It is "" until a person has set backups up. It is kept here, since whoever has the PC has the data."""
    row = _table(local).one("SELECT passphrase FROM backup_plan")
    return str(row[0]) if row else ""


def set_passphrase(local: LocalNode, text: str, again: str) -> None:
    if len(text.strip()) < MIN_PASSPHRASE_CHARS:
        raise BadCall("The backup's password needs at least {count} characters.", count=MIN_PASSPHRASE_CHARS)
    if text != again:
        raise BadCall("The two passwords differ. Type them again.")
    with _table(local).write() as db:
        db.execute("DELETE FROM backup_plan")
        db.execute("INSERT INTO backup_plan VALUES (?)", (text.strip(),))


def stop(local: LocalNode) -> None:
    _table(local).execute("DELETE FROM backup_plan")


def _table(local: LocalNode) -> Database:
    local.private.ensure("backup plan", _MIGRATIONS)
    return local.private
