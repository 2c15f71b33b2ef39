"""Turns lookups in the postings into one SQL query for the rows that may match, in the order wanted."""

import sqlite3
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from edgenode.index import postings
from edgenode.index.keys import Path
from edgenode.index.layers import Layer
from edgenode.index.levels import Level
from edgenode.index.postings import Lookup
from edgenode.model import canonical
from edgenode.storage.sqlite import Connection

STUDY_DATE = "00080020"
SORT_COLUMNS = {
    STUDY_DATE: "st.date",
    "00080030": "st.time",
    "00100010": "st.name",
    "00100020": "st.patient_id",
    "0020000D": "st.uid",
    "0020000E": "se.uid",
    "00200011": "se.number",
    "00200013": "i.number",
    "00080018": "i.uid",
}
LEVEL_LAYERS = {
    "patient": Layer.STUDY,
    "study": Layer.STUDY,
    "series": Layer.SERIES,
    "instance": Layer.INSTANCE,
}

_ALIAS_LAYERS = {"st": Layer.STUDY, "se": Layer.SERIES, "i": Layer.INSTANCE}
_OWNERS = {Layer.STUDY: "st.id", Layer.DEVICE: "se.device", Layer.SERIES: "se.id", Layer.INSTANCE: "i.id"}
_SERIES_OF = {
    Layer.STUDY: "SELECT id FROM search_series WHERE parent IN {}",
    Layer.DEVICE: "SELECT id FROM search_series WHERE device IN {}",
    Layer.SERIES: "SELECT owner FROM {}",
    Layer.INSTANCE: "SELECT series FROM search_instances WHERE id IN {}",
}
# A query joins only as deep as it must. Below that, `first_instance` completes the few rows that it returns.
_SELECTS = {
    Layer.STUDY: "0, 0, '', 0, '', '' FROM search_studies st WHERE st.instances > 0",
    Layer.SERIES: """se.id, se.device, se.uid, 0, '', '' FROM search_studies st
        JOIN search_series se ON se.parent = st.id WHERE se.instances > 0""",
    Layer.INSTANCE: """se.id, se.device, se.uid, i.id, i.uid, i.digest FROM search_studies st
        JOIN search_series se ON se.parent = st.id JOIN search_instances i ON i.series = se.id
        WHERE i.hidden = 0""",
}
_FIRST_INSTANCE = """SELECT se.id, se.device, se.uid, i.id, i.uid, i.digest FROM search_series se
    CROSS JOIN search_instances i ON i.series = se.id AND i.hidden = 0
    WHERE se.id = {} ORDER BY i.number LIMIT 1"""
_FIRST_OF_SERIES = _FIRST_INSTANCE.format("?")
_FIRST_OF_STUDY = _FIRST_INSTANCE.format(
    "(SELECT id FROM search_series WHERE parent = ? AND instances > 0 ORDER BY number, uid LIMIT 1)"
)


class Candidate(NamedTuple):
    study_row: int
    key: str
    patient: str
    study_uid: str
    series_row: int
    device_row: int
    series_uid: str
    instance_row: int
    sop_uid: str
    digest: str


def candidates(
    db: Connection,
    level: Level,
    depth: Layer,
    lookups: Sequence[Lookup],
    dates: Sequence[tuple[str, str]],
    studies: Collection[str] | None,
    order: Sequence[tuple[Path, bool]],
) -> sqlite3.Cursor:
    """Rows with the fields of `Candidate`, joined at least down to `depth`."""
    sort = [(SORT_COLUMNS[path[0].tag], descends) for path, descends in order]
    depth = max(depth, LEVEL_LAYERS[level], *(_layer_of(column) for column, _ in sort))
    depth = Layer.SERIES if depth == Layer.DEVICE else depth
    tables: list[str] = []
    arguments: dict[str, Any] = {}
    tests = [test for lookup in lookups for test in _tests(lookup, tables, arguments)]
    for at, (first, last) in enumerate(dates):
        tests.append(f"st.date BETWEEN :first{at} AND :last{at}")
        arguments |= {f"first{at}": first, f"last{at}": last}
    if studies is not None:
        tests.append("st.study IN (SELECT id FROM studies WHERE key IN (SELECT value FROM json_each(:keys)))")
        arguments["keys"] = canonical.encode(list(studies)).decode()
    cursor = db.cursor()
    cursor.row_factory = None
    return cursor.execute(
        f"""{"WITH " + ", ".join(tables) if tables else ""}
            SELECT st.id, st.key, st.patient, st.uid, {" AND ".join([_SELECTS[depth], *tests])}
            ORDER BY {", ".join(_order(level, depth, sort))}""",
        arguments,
    )


def with_first_instance(cursor: sqlite3.Cursor, row: tuple[Any, ...]) -> Candidate:
    if row[7]:
        return Candidate._make(row)
    sql, owner = (_FIRST_OF_SERIES, row[4]) if row[4] else (_FIRST_OF_STUDY, row[0])
    return Candidate._make(row[:4] + cursor.execute(sql, (owner,)).fetchone())


def _tests(lookup: Lookup, tables: list[str], arguments: dict[str, Any]) -> Iterator[str]:
    names = {}
    for layer, spans in lookup.items():
        name = names[layer] = f"owners{len(tables)}"
        tables.append(f"{name} AS ({postings.owners_sql(name)})")
        arguments[name] = postings.spans_json(spans)
    yield "(" + " OR ".join(f"{_OWNERS[layer]} IN {name}" for layer, name in names.items()) + ")"
    if len(names) > 1:
        # This follows from the above, but SQLite cannot start from an OR that spans tables.
        series = " UNION ALL ".join(_SERIES_OF[layer].format(name) for layer, name in names.items())
        yield f"se.id IN ({series})"


def _order(level: Level, depth: Layer, sort: list[tuple[str, bool]]) -> Iterator[str]:
    """The order asked for, with ties broken the same way each time, so that pages fit together."""
    if not sort:
        sort = [("st.date", True)] if LEVEL_LAYERS[level] == Layer.STUDY else [("st.uid", False)]
    if sort[-1][0] == "st.date":
        sort = [*sort, ("st.time", sort[-1][1]), ("st.uid", sort[-1][1])]
    ties = ["st.uid", "se.number", "se.uid", "i.number", "i.digest"]
    # The description that came first speaks for a study, rather than that of a report added later.
    ties.insert(1 if LEVEL_LAYERS[level] == Layer.STUDY else len(ties), "st.id")
    named = set()
    for column, descends in [*sort, *((column, False) for column in [*ties, "se.id"])]:
        if column not in named and _layer_of(column) <= depth:
            named.add(column)
            yield column + " DESC" * descends


def _layer_of(column: str) -> Layer:
    return _ALIAS_LAYERS[column.partition(".")[0]]
