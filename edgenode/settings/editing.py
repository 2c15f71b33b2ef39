"""Changes some keys of a settings file, and leaves every other line and comment as it was."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from edgenode.model.errors import BadConfig
from edgenode.settings.config import as_toml, parse


def with_values(before: str, table: str, values: Mapping[str, Any], source: Path) -> str:
    """The file's text with these keys of one table set.

    It is read again, to prove that nothing else changed.
    """
    section = re.search(rf"(?ms)^[ \t]*\[[ \t]*{table}[ \t]*\].*?(?=^[ \t]*\[|\Z)", before)
    start, end = section.span() if section else (len(before), len(before))
    text = before[start:end] or f"\n[{table}]\n"
    for key, value in values.items():
        line = f"{key} = {as_toml(value)}"
        found = re.search(rf"(?m)^[ \t]*{key}[ \t]*=.*", text) or re.search(rf"(?m)^# {key} =.*", text)
        text = text[: found.start()] + line + text[found.end() :] if found else f"{text.rstrip()}\n{line}\n"
    after, tables = before[:start] + text + before[end:], parse(before, str(source))
    try:
        if parse(after, "") == tables | {table: msgspec.structs.replace(tables[table], **values)}:
            return after
    except BadConfig:
        pass
    raise BadConfig(
        "{source}: write the {table} settings as plain keys under a [{table}] line.",
        source=source,
        table=table,
    )
