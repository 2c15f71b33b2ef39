"""Reads `edgenode.toml`, reloads it when it is edited, and writes the first, commented version."""

import difflib
import importlib
import inspect
import json
import logging
import pkgutil
import re
import textwrap
import time
import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast, get_args

import msgspec

from edgenode.model.errors import BadConfig, BadSetting, NewerFormat, NotFound
from edgenode.model.message import NO_MESSAGE, message
from edgenode.model.text import read_text
from edgenode.settings.section import Section

CONFIG_FILE = "edgenode.toml"
CONFIG_VERSION = 1
_RECHECK_SECONDS = 0.5

S = TypeVar("S", bound=Section)
log = logging.getLogger(__name__)


class Config:
    """A node's current settings."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / CONFIG_FILE
        if not self.path.exists():
            raise NotFound(
                "There is no node in {folder}. Create one with `edgenode init`, or pass --dir.", folder=folder
            )
        self.problem = NO_MESSAGE
        """Why the file as last edited is not in use."""
        self._stamp = self._announced = self._read_stamp()
        self._checked = time.monotonic()
        self._tables = parse(read_text(self.path), str(self.path))

    def get(self, section: type[S]) -> S:
        """Returns one table of settings, after checking the file for edits at most twice a second."""
        if time.monotonic() - self._checked > _RECHECK_SECONDS:
            self.reload()
        return cast(S, self._tables[section.table])

    def was_edited(self) -> bool:
        """Whether the file has changed since this was last asked."""
        self.reload()
        edited, self._announced = self._stamp != self._announced, self._stamp
        return edited

    def reload(self) -> None:
        """Reads the file again if it changed.

        If it is invalid, the last good settings stay, so the node keeps running.
        """
        self._checked = time.monotonic()
        stamp = self._read_stamp()
        if stamp == self._stamp:
            return
        self._stamp = stamp
        try:
            self._tables = parse(read_text(self.path), str(self.path))
            self.problem = NO_MESSAGE
        except (BadConfig, NewerFormat) as error:
            self.problem = error.message
            log.error("Keeping the previous settings. %s", error)

    def _read_stamp(self) -> tuple[int, int]:
        try:
            stat = self.path.stat()
        except OSError:
            return 0, 0
        return stat.st_mtime_ns, stat.st_size


@cache
def sections() -> dict[str, type[Section]]:
    """Returns the class of each table, by its name."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    found = {section.table: section for section in Section.__subclasses__() if hasattr(section, "table")}
    return {table: found[table] for table in sorted(found, key=lambda table: (table != "node", table))}


def parse(text: str, source: str) -> dict[str, Section]:
    """Parses and checks the file's text. `source` names the file in errors."""
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BadConfig(
            "{source} is not valid TOML: {error}. Correct that line.", source=source, error=error
        ) from None
    version = tables.pop("version", CONFIG_VERSION)
    if not isinstance(version, int):
        raise BadConfig(
            "{source}: version must be a whole number. Set it to {config_version}.",
            source=source,
            config_version=CONFIG_VERSION,
        )
    if version > CONFIG_VERSION:
        raise NewerFormat(source, version, CONFIG_VERSION)
    return check_tables(tables, source)


def check_tables(tables: Mapping[str, Any], source: str) -> dict[str, Section]:
    _check_names(tables, list(sections()), source, "")
    return {table: _section(kind, tables.get(table, {}), source) for table, kind in sections().items()}


def render(values: Mapping[str, Mapping[str, Any]]) -> str:
    """Returns the file's text, with `values` set and every other key commented out, showing its default."""
    lines = [
        "# Settings of one edgenode. A key that is commented out shows its default.",
        "# A running node takes up changes by itself, except for addresses, ports and storage.",
        f"version = {CONFIG_VERSION}",
    ]
    for table, section in sections().items():
        lines += ["", f"[{table}]", *_comment(inspect.getdoc(section) or "")]
        for field in msgspec.structs.fields(section):
            lines += ["", *_comment(_description(field))]
            if field.encode_name in values.get(table, {}):
                lines.append(f"{field.encode_name} = {as_toml(values[table][field.encode_name])}")
            else:
                lines.append(f"# {field.encode_name} = {as_toml(_default(field))}")
    return "\n".join(lines) + "\n"


def _section(section: type[Section], values: Any, source: str) -> Section:
    fields = {field.encode_name: field for field in msgspec.structs.fields(section)}
    if isinstance(values, dict):
        _check_names(values, list(fields), source, f"{section.table}.")
    try:
        return msgspec.convert(values, section)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at `$")
        place = place.rstrip("`")
        field = fields.get(re.split(r"[.\[]", place + ".")[1])
        if isinstance(error.__cause__, BadSetting):
            why = error.__cause__.message
        elif "matching regex" in problem:
            why = message("This value is not allowed")
        else:
            why = message("This value is not allowed ({detail})", detail=problem.rstrip("."))
        remedy = f" {_description(field)}" if field else ""
        raise BadConfig(
            "{source}: {table}{place}: {value}.{remedy}",
            source=source,
            table=section.table,
            place=place,
            value=why,
            remedy=remedy,
        ) from None


def _check_names(given: Mapping[str, Any], known: list[str], source: str, prefix: str) -> None:
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, n=1)
            remedy = (
                message("Did you mean {name}?", name=prefix + near[0])
                if near
                else message("Known here: {names}.", names=", ".join(known))
            )
            raise BadConfig(
                "{source}: {prefix}{name} is not a setting. {remedy}",
                source=source,
                prefix=prefix,
                name=name,
                remedy=remedy,
            )


def _description(field: msgspec.structs.FieldInfo) -> str:
    notes = [note.description for note in get_args(field.type) if isinstance(note, msgspec.Meta)]
    return next((note for note in reversed(notes) if note), "")


def _default(field: msgspec.structs.FieldInfo) -> Any:
    if field.default_factory is not msgspec.NODEFAULT:
        return field.default_factory()
    return field.default


def _comment(text: str) -> list[str]:
    return [f"# {line}" for paragraph in text.splitlines() for line in textwrap.wrap(paragraph, 100)]


def as_toml(value: Any) -> str:
    value = msgspec.to_builtins(value)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps("" if value is None else value, ensure_ascii=False)
