"""Prints rows as a table, CSV or JSON, alike for every command."""

import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import click
import msgspec

from edgenode.cli._options import together
from edgenode.model.spreadsheet import cell_text, csv_lines

# Stored text must not steer the terminal, nor turn the rest of a line around.
_CONTROLS = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_WIDEST_PADDING = 66

format_option = together(
    click.option(
        "--format",
        "output_format",
        type=click.Choice(["table", "csv", "json"]),
        default="table",
        show_default=True,
        callback=lambda context, _option, value: "json" if context.meta["json"] else value,
        help="How to print the results.",
    ),
    click.option(
        "--json",
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=lambda context, _option, value: context.meta.update(json=value),
        help="Short for --format json.",
    ),
)


def print_rows(output_format: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """JSON is a list of objects keyed by column. CSV and JSON are UTF-8, and stream."""
    if output_format == "table":
        for line in _table(columns, rows):
            click.echo(line)
        return
    lines = map(str.encode, csv_lines(columns, rows)) if output_format == "csv" else _json(columns, rows)
    sys.stdout.flush()
    sys.stdout.buffer.writelines(lines)
    sys.stdout.buffer.flush()


def _json(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[bytes]:
    before = b"[\n"
    for row in rows:
        yield before + msgspec.json.format(
            msgspec.json.encode(dict(zip(columns, row, strict=True))), indent=0
        )
        before = b",\n"
    yield b"[]\n" if before == b"[\n" else b"\n]\n"


def _table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    body = list(rows)
    numeric = [all(isinstance(row[at], int | float | None) for row in body) for at in range(len(columns))]
    texts = [[_CONTROLS.sub(" ", cell_text(value)) for value in row] for row in [columns, *body]]
    widths = [min(max(map(_width, column)), _WIDEST_PADDING) for column in zip(*texts, strict=True)]
    for row in texts:
        cells = []
        for text, width, right in zip(row, widths, numeric, strict=True):
            padding = " " * (width - _width(text))
            cells.append(padding + text if right else text + padding)
        yield "  ".join(cells).rstrip()


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))
