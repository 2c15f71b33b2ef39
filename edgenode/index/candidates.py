"""Turns lookups in the postings into one SQL query for the rows that may match, in the order wanted."""

import math
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from edgenode.index import postings
from edgenode.index.layers import Layer
from edgenode.index.levels import Level
from edgenode.index.postings import Lookup
from edgenode.model import canonical
from edgenode.storage.sqlite import Connection

Candidate = tuple[Any, ...]
"""One instance. It starts with its row in each layer, so a `Layer` is an index into it, as these are:"""
KEY, PATIENT, STUDY_UID, SERIES_UID, SOP_UID, DIGEST, HAS_TWIN = range(len(Layer), len(Layer) + 7)

SORT_COLUMNS = {
    "00080020": "st.date",
    "00080030": "st.time",
    "00100010": "st.name",
    "00100020": "st.patient_id",
    "0020000D": "st.uid",
    "0020000E": "se.uid",
    "00200011": "se.number",
    "00200013": "i.number",
    "00080018": "i.uid",
}

_LEVEL_LAYERS = {
    "patient": Layer.STUDY,
    "study": Layer.STUDY,
    "series": Layer.SERIES,
    "instance": Layer.INSTANCE,
}
_ALIAS_LAYERS = {"st": Layer.STUDY, "se": Layer.SERIES, "i": Layer.INSTANCE}
_OWNERS = {Layer.STUDY: "st.id", Layer.DEVICE: "se.device", Layer.SERIES: "se.id", Layer.INSTANCE: "i.id"}
_SERIES_OF = {
    Layer.STUDY: "SELECT s.id FROM {} CROSS JOIN search_series s ON s.parent = owner",
    Layer.DEVICE: "SELECT s.id FROM {} CROSS JOIN search_series s ON s.device = owner",
    Layer.SERIES: "SELECT owner FROM {}",
    Layer.INSTANCE: "SELECT s.series FROM {} CROSS JOIN search_instances s ON s.id = owner",
}
_COLUMNS = "st.id, se.device, se.id, i.id, st.key, st.patient, st.uid, se.uid, i.uid, i.digest, st.has_twin"
# Below the depth that a query looks at, the first instance stands for all.
_JOINS = {
    Layer.STUDY: """search_studies st CROSS JOIN search_series se ON se.id = st.first
                    CROSS JOIN search_instances i ON i.id = se.first""",
    Layer.SERIES: """search_studies st JOIN search_series se ON se.parent = st.id
                     CROSS JOIN search_instances i ON i.id = se.first""",
    Layer.INSTANCE: """search_studies st JOIN search_series se ON se.parent = st.id
                       JOIN search_instances i ON i.series = se.id AND i.hidden = 0""",
}


@dataclass(frozen=True)
class Plan:
    level: Level
    depth: Layer
    """The lowest layer that the query looks at."""
    lookups: Sequence[Lookup]
    siblings: Sequence[Lookup]
    """Each must lead to some series of the same study."""
    dates: Sequence[tuple[str, str]]
    studies: Collection[str] | None
    order: Sequence[tuple[str, bool]]
    """Tags of `SORT_COLUMNS`, and whether each descends."""
    needed: int | None
    """How many rows will be read, if not all."""


def candidates(db: Connection, plan: Plan) -> sqlite3.Cursor:
    sort = [(SORT_COLUMNS[tag], descends) for tag, descends in plan.order]
    depth = max(plan.depth, _LEVEL_LAYERS[plan.level], *(_layer_of(column) for column, _ in sort))
    depth = Layer.SERIES if depth == Layer.DEVICE else depth
    arguments: dict[str, Any] = {}
    tests = list(_tests(db, plan, arguments))
    for at, (first, last) in enumerate(plan.dates):
        tests.append(f"st.date BETWEEN :first{at} AND :last{at}")
        arguments |= {f"first{at}": first, f"last{at}": last}
    if plan.studies is not None:
        tests.append("st.study IN (SELECT id FROM studies WHERE key IN (SELECT value FROM json_each(:keys)))")
        arguments["keys"] = canonical.encode(list(plan.studies)).decode()
    cursor = db.cursor()
    cursor.row_factory = None
    return cursor.execute(
        f"""SELECT {_COLUMNS} FROM {_JOINS[depth]} WHERE {" AND ".join(tests) or 1}
            ORDER BY {", ".join(_order(plan.level, depth, sort))}""",
        arguments,
    )


def _tests(db: Connection, plan: Plan, arguments: dict[str, Any]) -> Iterator[str]:
    """SQLite cannot tell how much a lookup finds, so it is told where to start: a `+` rules a test out.

    Starting from the narrowest lookup costs its matches, which must then be sorted. Reading in order until
    a page is full costs all * page / matches. The two are equal at the square root of all * page.
    """
    if not plan.lookups and not plan.siblings:
        return
    every = db.execute("SELECT ifnull(max(id), 0) FROM search_series").fetchone()[0]
    many = 1 + (every if plan.needed is None else math.isqrt(every * plan.needed))
    owners = [_owners(lookup, arguments) for lookup in plan.lookups]
    start = None
    for found in owners:
        if (size := _count(db, _series_sql(found), arguments, many)) < many:
            start, many = found, size
    for found in owners:
        plus = "" if found is start and len(found) == 1 else "+"
        yield "(" + " OR ".join(f"{plus}{_OWNERS[layer]} IN {sql}" for layer, sql in found.items()) + ")"
    if start and len(start) > 1:
        yield f"se.id IN ({_series_sql(start)})"
    for lookup in plan.siblings:
        series = _series_sql(_owners(lookup, arguments))
        if _count(db, series, arguments, many) < many:
            yield f"""st.uid IN (SELECT uid FROM search_studies WHERE id IN (
                SELECT parent FROM search_series WHERE id IN ({series})))"""


def _owners(lookup: Lookup, arguments: dict[str, Any]) -> dict[Layer, str]:
    queries = {}
    for layer, spans in lookup.items():
        name = f"spans{len(arguments)}"
        arguments[name] = postings.spans_json(spans)
        queries[layer] = f"({postings.owners_sql(name)})"
    return queries


def _series_sql(owners: dict[Layer, str]) -> str:
    return " UNION ALL ".join(_SERIES_OF[layer].format(sql) for layer, sql in owners.items())


def _count(db: Connection, sql: str, arguments: dict[str, Any], at_most: int) -> int:
    return int(
        db.execute(f"SELECT count(*) FROM ({sql} LIMIT :most)", {**arguments, "most": at_most}).fetchone()[0]
    )


def _order(level: Level, depth: Layer, sort: list[tuple[str, bool]]) -> Iterator[str]:
    """The order asked for, with ties broken the same way each time, so that pages fit together."""
    of_studies = _LEVEL_LAYERS[level] == Layer.STUDY
    sort = sort or [("st.date", True) if of_studies else ("st.uid", False)]
    if sort[-1][0] == "st.date":
        sort = [*sort, ("st.time", sort[-1][1]), ("st.uid", sort[-1][1])]
    ties = ["st.uid", "se.number", "se.uid", "i.number", "i.digest"]
    # The description that came first speaks for a study, rather than that of a report added later.
    ties.insert(1 if of_studies else len(ties), "st.id")
    named = set()
    for column, descends in [*sort, *((column, False) for column in [*ties, "se.id"])]:
        if column not in named and _layer_of(column) <= depth:
            named.add(column)
            yield column + " DESC" * descends


def _layer_of(column: str) -> Layer:
    return _ALIAS_LAYERS[column.partition(".")[0]]
