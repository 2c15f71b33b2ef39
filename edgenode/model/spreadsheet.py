"""Writes CSV whose cells stay text in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")


def cell_text(value: Any) -> str:
    """A value as one line of a table: nothing for None, and several values joined as DICOM joins them."""
    if isinstance(value, list | tuple):
        return "\\".join(map(cell_text, value))
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={cell_text(item)}" for key, item in value.items()) + "}"
    return "" if value is None else str(value)


def csv_lines(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """The heading and each row as a line of CSV. Text that would run as a formula gets a leading `'`."""
    line = io.StringIO()
    # Quoting all text keeps a cell whole where the spreadsheet's locale splits at ";" or a tab.
    writer = csv.writer(line, quoting=csv.QUOTE_NONNUMERIC)
    for row in chain([columns], rows):
        writer.writerow(map(_cell, row))
        yield line.getvalue()
        line.seek(0)
        line.truncate()


def _cell(value: Any) -> int | float | str:
    if isinstance(value, int | float):
        return value
    text = cell_text(value).replace("\0", "")
    return f"'{text}" if _FORMULA.match(text) else text
