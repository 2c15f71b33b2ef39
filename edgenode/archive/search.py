"""Search results as a table of plain values, alike for the command line, HTTP, the console and Python."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from edgenode.archive.archive import Archive
from edgenode.archive.find import Hit, Level, Query, scan
from edgenode.index.search.case_terms import without_case_terms
from edgenode.index.search.keys import NO_NAMES, Path, PrivateNames, parse_path
from edgenode.index.search.language import parse_search, split_search
from edgenode.index.search.matching import attributes_at
from edgenode.index.search.private_dictionary import private_names
from edgenode.index.search.values import plain_value
from edgenode.index.sql import DEFAULT_SECONDS, run_sql
from edgenode.model.canonical import Json

__all__ = ["DEFAULT_COLUMNS", "private_names", "search", "select", "split_keys", "unmatched_term"]

_WHO = ("PatientID", "PatientName")
DEFAULT_COLUMNS: dict[Level, tuple[str, ...]] = {
    "patient": (*_WHO, "PatientBirthDate", "PatientSex", "NumberOfPatientRelatedStudies"),
    "study": (
        *_WHO,
        "StudyDate",
        "ModalitiesInStudy",
        "StudyDescription",
        "AccessionNumber",
        "NumberOfStudyRelatedInstances",
        "StudyInstanceUID",
    ),
    "series": (
        *_WHO,
        "StudyDate",
        "Modality",
        "SeriesNumber",
        "SeriesDescription",
        "NumberOfSeriesRelatedInstances",
        "StudyInstanceUID",
        "SeriesInstanceUID",
    ),
    "instance": (
        *_WHO,
        "StudyDate",
        "Modality",
        "SeriesNumber",
        "InstanceNumber",
        "StudyInstanceUID",
        "SeriesInstanceUID",
        "SOPInstanceUID",
    ),
}


def search(archive: Archive, query: Query) -> tuple[list[str], Iterator[tuple[Hit, list[Any]]]]:
    """The columns' names, and each hit with its row.

    The columns are the query's `fields`, or the level's usual ones, and then what was searched for.
    """
    fields = query.fields or DEFAULT_COLUMNS.get(query.level, ())
    paths = [parse_path(name, query.private) for name in fields]
    paths += [
        condition.path for condition in parse_search(without_case_terms(query.search), query.private)[0]
    ]
    cells = {".".join(key.name for key in path): _cell(path, query.private) for path in paths}
    readers = list(cells.values())
    hits = scan(archive, replace(query, fields=fields))
    return list(cells), ((hit, [read(hit.attributes) for read in readers]) for hit in hits)


def unmatched_term(archive: Archive, query: Query) -> str:
    """The first term of the query's search that finds nothing even alone, or ""."""
    terms = split_search(query.search)
    alone = (replace(query, search=term, order=(), limit=1) for term in terms)
    return next((one.search for one in alone if len(terms) == 1 or not list(scan(archive, one))), "")


def split_keys(text: str) -> list[str]:
    """The keys in a list with commas between them. The comma in `(0018,0060)` is part of its key."""
    return [key.strip() for key in re.findall(r"(?:\([^()]*\)|[^,])+", text) if key.strip()]


def _cell(path: Path, private: PrivateNames) -> Callable[[Json], Any]:
    tag, vr = path[-1].tag, path[-1].vr
    if len(path) == 1 and not path[0].creator:
        last: Json | None = None
        value: Any = None

        def read_plain(attributes: Json) -> Any:
            nonlocal last, value
            # The hits of one series share most of their attributes. A caller may change a list.
            if (attribute := attributes[tag]) is not last or type(value) is list:
                last, value = attribute, plain_value(attribute, vr, private)
            return value

        return read_plain

    def read(attributes: Json) -> Any:
        found = [plain_value(attribute, vr, private) for attribute in attributes_at(attributes, path, False)]
        found = [value for value in found if value is not None]
        return found[0] if len(found) == 1 else found or None

    return read


def select(
    archive: Archive,
    sql: str,
    parameters: Sequence[Any] = (),
    private: PrivateNames = NO_NAMES,
    seconds: float = DEFAULT_SECONDS,
) -> tuple[list[str], list[tuple[Any, ...]]]:
    """The columns and rows of a read-only query on the views of `index.sql`."""
    archive.try_catch_up_index()
    return run_sql(archive.index.path, sql, parameters, private, seconds)
