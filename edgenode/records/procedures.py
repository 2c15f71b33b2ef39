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
    """Modalities by code. The first two columns count, under any line of headings."""
    if not (folder / FILE).exists():
        return {}
    lines = read_text(folder / FILE, lambda data: data.decode("cp1252", "replace")).split("\n")
    delimiter = max(",;\t", key=lambda sign: sum(sign in line for line in lines[:50]))
    table, rows = dict[str, str](), csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    is_first = True
    try:
        for row in rows:
            code, modality = (re.sub(r'^(=")(.*)"$|^\'', r"\2", cell.strip()) for cell in [*row, "", ""][:2])
            if not (code or modality) or code.startswith(("#", "sep=", "```")):
                continue
            is_heading, is_first = is_first and fold(modality).startswith("modal"), False
            if not is_heading:
                table[code] = _checked(code, modality, table, rows.line_num)
    except csv.Error:
        raise _bad_line(rows.line_num) from None
    return table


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
    """Adds a code to the table, or changes it."""
    table = read(folder)
    if modality not in typed.MODALITIES or not (code.strip() and code.isprintable()):
        raise _bad_line(len(table) + 2)
    table[code.strip()] = modality
    write_file(folder / FILE, "".join(csv_lines(_HEADINGS, table.items())).encode("utf-8-sig"))
