"""Writes a node's settings: all of them from an inventory or an environment, or a few from the console."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import asdict

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadConfig
from edgenode.model.text import read_text
from edgenode.runtime import audit
from edgenode.settings.config import check_tables, parse, render
from edgenode.settings.editing import with_values
from edgenode.settings.storage import StorageSettings
from edgenode.storage.durable import write_file


def configure(local: LocalNode, given: Mapping[str, Mapping[str, Any]], source: str) -> list[str]:
    """Replaces the settings, and returns the keys that changed.

    Keys that are not given return to their defaults, except those of [storage].
    """
    if "storage" in given:
        raise BadConfig(
            "{source}: storage cannot be set, since data would have to move. Use `migrate`.", source=source
        )
    values = {**given, "storage": asdict(local.config.get(StorageSettings))}
    check_tables(values, source)
    if (name := values["node"]["name"]) != local.name:
        raise BadConfig(
            "{source} is for {name}, but {folder} holds {name2}. Check the machine.",
            source=source,
            name=name,
            folder=local.folder,
            name2=local.name,
        )
    text = render(values)
    changed = [
        f"{table}.{key}"
        for table, section in parse(text, source).items()
        for key, value in asdict(section).items()
        if value != getattr(local.config.get(type(section)), key)
    ]
    if changed:
        write_file(local.config.path, text.encode())
        local.config.reload()
        audit.record(local.private, audit.local_user(), "configure", "cli", detail=", ".join(changed))
    return changed


def change(local: LocalNode, tables: Mapping[str, Mapping[str, Any]]) -> None:
    """Sets these keys, and keeps the rest of the file."""
    text = read_text(local.config.path)
    for table, values in tables.items():
        text = with_values(text, table, values, local.config.path)
    write_file(local.config.path, text.encode())
    local.config.reload()
    local.wakeup.notify()
