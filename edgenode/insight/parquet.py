"""Writes the metadata that a search finds as Parquet, with a typed column for each attribute."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
from pydicom.datadict import dictionary_VM, dictionary_VR, tag_for_keyword

from edgenode.archive.archive import Archive
from edgenode.archive.find import Hit, Query, scan
from edgenode.archive.search import DEFAULT_COLUMNS, search
from edgenode.index.search.values import NUMBER_VRS, plain
from edgenode.insight.extras import library
from edgenode.model import typed
from edgenode.model.documents import site_of
from edgenode.storage.durable import drafted

FORMAT_VERSION = 1

_CELLS_AT_ONCE = 2_000_000
_CONVERTERS: dict[str, Callable[[Any], Any]] = {"int64": int, "float64": float, "date32": typed.real_day}
_FLOAT_VRS = ("DS", "FD", "FL")


@dataclass
class _Column:
    """A column's type. It starts as the standard's, and widens until it holds every value without loss."""

    kind: str
    """int64, float64, date32 or string; "" until a value shows which."""
    is_list: bool

    @classmethod
    def named(cls, name: str) -> "_Column":
        tag = tag_for_keyword(name.rpartition(".")[2])
        if tag is None:
            return cls("", False)
        vr = dictionary_VR(tag)[:2]
        kind = "float64" if vr in _FLOAT_VRS else "int64" if vr in NUMBER_VRS else "string"
        return cls("date32" if vr == "DA" else kind, dictionary_VM(tag) != "1")

    def admit(self, cell: Any) -> None:
        self.is_list |= isinstance(cell, list)
        for value in cell if isinstance(cell, list) else [cell]:
            if value is None or self.kind == "string":
                continue
            if self.kind == "date32":
                self.kind = "date32" if typed.real_day(str(value)) else "string"
            elif isinstance(value, float):
                self.kind = "float64"
            else:
                is_number = isinstance(value, int) and abs(value) < 1 << 63
                self.kind = self.kind or "int64" if is_number else "string"

    def typed(self, cell: Any) -> Any:
        if cell is None:
            return None
        convert = _CONVERTERS.get(self.kind, str)
        if not self.is_list:
            return convert(cell)
        return [
            None if value is None else convert(value)
            for value in (cell if isinstance(cell, list) else [cell])
        ]


def write(archive: Archive, query: Query, target: Path) -> tuple[int, set[str]]:
    """Writes the file, and returns the number of rows and their studies' keys.

    A query with no `fields` gets all the attributes of its level.
    """
    arrow, parquet = library("pyarrow", "parquet"), library("pyarrow.parquet", "parquet")
    names, rows = _rows(archive, query)
    columns = {name: _Column.named(name) for name in ("site", *names)}
    count, studies = 0, set[str]()
    # The types are known only after the last row, so the rows wait on disk.
    with drafted(target) as draft, tempfile.TemporaryFile(dir=target.parent) as spool:
        for hit, row in rows:
            cells = {name: _cell(value) for name, value in row.items() if value not in (None, "", [])}
            cells["site"] = site_of(hit.study)
            for name, cell in cells.items():
                (columns.get(name) or columns.setdefault(name, _Column.named(name))).admit(cell)
            spool.write(msgspec.json.encode(cells) + b"\n")
            count += 1
            studies.update(hit.studies)

        def type_of(column: _Column) -> Any:
            single = getattr(arrow, column.kind or "string")()
            return arrow.list_(single) if column.is_list else single

        schema = arrow.schema(
            [(name, type_of(column)) for name, column in columns.items()],
            metadata={"edgenode_format": str(FORMAT_VERSION), "edgenode_level": query.level},
        )
        spool.seek(0)
        with parquet.ParquetWriter(draft, schema, compression="zstd") as writer:
            while batch := list(map(msgspec.json.decode, islice(spool, _CELLS_AT_ONCE // len(columns) + 1))):
                data = {
                    name: [column.typed(row.get(name)) for row in batch] for name, column in columns.items()
                }
                writer.write_table(arrow.table(data, schema=schema))
    return count, studies


def _rows(archive: Archive, query: Query) -> tuple[list[str], Iterator[tuple[Hit, dict[str, Any]]]]:
    """The columns that are known beforehand, and the rows."""
    if query.fields:
        names, results = search(archive, query)
        return names, ((hit, dict(zip(names, row, strict=True))) for hit, row in results)
    usual = DEFAULT_COLUMNS[query.level]
    hits = scan(archive, replace(query, fields=usual, all_fields=True))
    return list(usual), ((hit, plain(hit.attributes, query.private)) for hit in hits)


def _cell(value: Any) -> Any:
    """A sequence becomes JSON. Any other list holds plain values, of which an empty one is None."""
    if not isinstance(value, list):
        return value
    if any(isinstance(item, dict | list) for item in value):
        return msgspec.json.encode(value).decode()
    return [None if item == "" else item for item in value]
