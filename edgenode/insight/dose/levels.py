"""The reference levels that a site sets, in a CSV file that a spreadsheet may have saved."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edgenode.dicom import charsets
from edgenode.index.search.value_matching import wildcard
from edgenode.insight.dose import units
from edgenode.insight.dose.events import PHANTOMS
from edgenode.insight.exams import ADULT, CHILD_GROUPS
from edgenode.model.errors import BadConfig
from edgenode.model.message import Message, message
from edgenode.model.names import fold
from edgenode.model.text import read_text
from edgenode.model.typed import number

LEVELS_FILE = "reference-levels.csv"
MAX_LEVELS = 1000

_COLUMNS = ("quantity", "level", "unit", "protocol", "age_group", "device", "phantom", "note")
# No other heading is ignored: under one such as "age", a child's level would pass for an adult's.
_NOTES = re.compile("(note|remark|comment|source)s?")
_ANY_CHILD = "child"
_MAX_CELL_CHARS = 200
_THOUSANDS = re.compile(r"(?<=[0-9])(?:[ '](?=[0-9]{3})|,(?=[0-9]{3}\.)|\.(?=[0-9]{3},))")
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")


@dataclass(frozen=True)
class Level:
    """One reference level, and the examinations that it applies to."""

    quantity: str
    age_group: str
    protocol: str
    device: str
    phantom: str
    value: float

    @property
    def precision(self) -> tuple[int | bool, ...]:
        lengths = (len(pattern.replace("*", "")) for pattern in (self.device, self.protocol))
        return (*lengths, self.age_group != _ANY_CHILD, bool(self.phantom))


def level_for(
    levels: Sequence[Level], quantity: str, age_group: str, protocol: str, device: str, phantom: str
) -> float | None:
    """The most specific level that applies, or the lowest of several. A child never gets an adult's."""
    groups = (age_group, _ANY_CHILD) if age_group in CHILD_GROUPS else (age_group,)
    fitting = [
        level
        for level in levels
        if level.quantity == quantity and level.age_group in groups and level.phantom in ("", phantom)
        if wildcard(level.protocol)(fold(protocol)) and wildcard(level.device)(fold(device))
    ]
    return max(fitting, key=lambda level: (level.precision, -level.value)).value if fitting else None


def read_levels(folder: Path) -> list[Level]:
    """The levels in a node's folder, as the file has them now."""
    path = folder / LEVELS_FILE
    text = read_text(path, charsets.guess) if path.exists() else ""
    if not text.strip():
        return []
    for delimiter in ",;\t|":
        rows = _rows(text, delimiter, path)
        # Whatever stands above the headings is a title.
        for line, cells in rows:
            names = [_word(cell) for cell in cells]
            if "quantity" in names and "level" in names:
                _check_headings(names, message("{path}, line {line}", path=path, line=line))
                return _levels(rows, names, delimiter, path)
    raise BadConfig(
        "{path} has no headings. Begin it with the line {names}", path=path, names=",".join(_COLUMNS[:5])
    )


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [" ".join(cell.replace("\0", "").split()) for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise BadConfig(
            "{path}, line {line_num}: {error}. Save it again as CSV.",
            path=path,
            line_num=reader.line_num,
            error=error,
        ) from None


def _check_headings(names: list[str], place: Message) -> None:
    for name in (name for name in names if name and not _NOTES.fullmatch(name)):
        if name not in _COLUMNS or names.count(name) > 1:
            raise BadConfig(
                "{place}: {name} is unknown or repeated. Use {choices}.",
                place=place,
                name=repr(name[:40]),
                choices=", ".join(_COLUMNS),
            )


def _levels(
    rows: Iterator[tuple[int, list[str]]], names: list[str], delimiter: str, path: Path
) -> list[Level]:
    levels = []
    for line, cells in rows:
        place = message("{path}, line {line}", path=path, line=line)
        if any(cell for at, cell in enumerate(cells) if at >= len(names) or (at and not names[at])):
            raise BadConfig(
                "{place}: a cell has no heading. Put quotes around a value that has a comma.", place=place
            )
        levels.append(
            _level(dict.fromkeys(_COLUMNS, "") | dict(zip(names, cells, strict=False)), delimiter, place)
        )
        if len(levels) > MAX_LEVELS:
            raise BadConfig(
                "{path} has over {limit} levels. Use * to cover several protocols with one.",
                path=path,
                limit=MAX_LEVELS,
            )
    return levels


def _level(row: dict[str, str], delimiter: str, place: Message) -> Level:
    def one_of(column: str, choices: Sequence[str], default: str | None = None) -> str:
        if not row[column] and default is not None:
            return default
        for choice in choices:
            if _word(choice) == _word(row[column]):
                return choice
        raise BadConfig(
            "{place}: the {column} {row} is unknown. Use {names}.",
            place=place,
            column=column,
            row=repr(row[column][:40]),
            names=", ".join(choices),
        )

    quantity = one_of("quantity", list(units.QUANTITIES))
    own_unit = units.QUANTITIES[quantity].unit
    value = units.convert(_amount(fold(row["level"]), delimiter, place), row["unit"] or own_unit, quantity)
    if value is None:
        raise BadConfig(
            "{place}: {unit} is no unit of {quantity}. Use {own_unit}.",
            place=place,
            unit=repr(row["unit"][:40]),
            quantity=quantity,
            own_unit=own_unit or message("none"),
        )
    if max(len(row["protocol"]), len(row["device"])) > _MAX_CELL_CHARS:
        raise BadConfig(
            "{place}: a protocol or device may have {limit} characters. Shorten it.",
            place=place,
            limit=_MAX_CELL_CHARS,
        )
    return Level(
        quantity,
        one_of("age_group", (ADULT, _ANY_CHILD, *CHILD_GROUPS), ADULT),
        fold(row["protocol"]) or "*",
        fold(row["device"]) or "*",
        one_of("phantom", list(PHANTOMS.values()), ""),
        value,
    )


def _amount(text: str, delimiter: str, place: Message) -> float:
    # Only where commas part the cells is a point known to be a decimal point.
    if (doubt := _THOUSANDS_OR_DECIMALS.fullmatch(text)) and (doubt[1], delimiter) != (".", ","):
        whole = text.replace(doubt[1], "")
        raise BadConfig(
            "{place}: the level {text} can be read in two ways. Write {whole}, or {text}0.",
            place=place,
            text=text,
            whole=whole,
        )
    value = number(_THOUSANDS.sub("", text[:40]))
    if value is None or value <= 0:
        raise BadConfig(
            "{place}: the level {text} is not a number above 0. Write it as in 1250.5.",
            place=place,
            text=repr(text[:40]),
        )
    return value


def _word(text: str) -> str:
    return re.sub(r"[\s_–-]+", "_", fold(text))
