"""The table that gives each procedure code its modality: `procedure-codes.csv` in the node's folder."""

import csv
import re
from pathlib import Path

from edgenode.model import typed
from edgenode.model.errors import BadConfig
from edgenode.model.names import fold
from edgenode.model.spreadsheet import csv_lines
from edgenode.model.text import read_text
from edgenode.storage.durable import write_file

FILE = "procedure-codes.csv"
_HEADINGS = ("code", "modality")


def read(folder: Path) -> dict[str, str]:
    """Modalities by code. Headings, below any title, name the two columns; with none they are the first."""
    rows, table = _rows(folder), dict[str, str]()
    start, columns = _layout(rows)
    for line, row in enumerate(rows[start:], start + 1):
        code, modality = ("".join(row[at : at + 1]) for at in columns)
        if (code or modality) and not code.startswith(("#", "```")):
            table[code] = _checked(code, modality, table, line)
    return table


def _rows(folder: Path) -> list[list[str]]:
    """Each line's cells, without the marks by which a spreadsheet keeps text as text."""
    if not (folder / FILE).exists():
        return []
    text = read_text(folder / FILE, lambda data: data.decode("cp1252", "replace"))
    lines = re.sub(r"\Asep=.", "", text).rstrip().split("\n")
    delimiter = max(",;\t", key=lambda sign: sum(sign in line for line in lines[:50]))
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [[re.sub(r'^="(.*)"$|^\'', r"\1", cell.strip()) for cell in row] for row in rows]
    except csv.Error:
        raise _bad_line(rows.line_num) from None


def _layout(rows: list[list[str]]) -> tuple[int, tuple[int, int]]:
    """The first row of codes, and the columns of the code and of its modality."""
    for number, row in enumerate(rows[:6], 1):
        code, modality = (
            [at for at, cell in enumerate(row) if word in fold(cell)] for word in ("cod", "modal")
        )
        if code and modality and code[0] != modality[0]:
            return number, (code[0], modality[0])
    return 0, (0, 1)


def _checked(code: str, modality: str, table: dict[str, str], line: int) -> str:
    modality = modality.upper()
    if not (code and re.fullmatch("[A-Z]{2,16}", modality)) or table.get(code, modality) != modality:
        raise _bad_line(line)
    return modality


def _bad_line(line: int) -> BadConfig:
    return BadConfig(
        "{path}, line {line}: give a procedure code, once, and then its modality, such as DX or US.",
        path=FILE,
        line=line,
    )


def modality_of(table: dict[str, str], code: str) -> str:
    """A code's modality, or "". Case and leading zeros, which spreadsheets drop, matter only in a tie."""
    if code in table:
        return table[code]
    alike = {modality for one, modality in table.items() if fold(one).lstrip("0") == fold(code).lstrip("0")}
    return alike.pop() if len(alike) == 1 else ""


def save(folder: Path, code: str, modality: str) -> None:
    """Adds a code to the table. The other columns, and any title, stay."""
    rows = _rows(folder) or [list(_HEADINGS)]
    if modality not in typed.MODALITIES or not code.isprintable():
        raise _bad_line(len(rows) + 1)
    cells = dict(zip(_layout(rows)[1], (code.strip(), modality), strict=True))
    _checked(code.strip(), modality, read(folder), len(rows) + 1)
    rows.append([cells.get(at, "") for at in range(max(cells) + 1)])
    write_file(folder / FILE, "".join(csv_lines(rows[0], rows[1:])).encode("utf-8-sig"))
