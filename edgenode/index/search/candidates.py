"""Turns lookups in the postings into one SQL query for the rows that may match, in the order wanted."""

import math
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from edgenode.index.search import postings
from edgenode.index.search.layers import Layer
from edgenode.index.search.levels import Level
from edgenode.index.search.postings import Lookup
from edgenode.storage.batches import listed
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
_IN_PERIOD = "st.date BETWEEN :first AND :last"


@dataclass(frozen=True)
class Plan:
    level: Level
    depth: Layer
    """The lowest layer that the query looks at."""
    lookups: Sequence[Lookup]
    siblings: Sequence[Lookup]
    """Each must lead to some series of the same study."""
    period: tuple[str, str] | None
    """Of Study Date."""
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
    tests = []
    if plan.period:
        tests.append(_IN_PERIOD)
        arguments["first"], arguments["last"] = plan.period
    if plan.studies is not None:
        tests.append("st.study IN (SELECT id FROM studies WHERE key IN (SELECT value FROM json_each(:keys)))")
        arguments["keys"] = listed(plan.studies)
    lookups = [_owners(lookup, arguments) for lookup in plan.lookups]
    siblings = [_series_sql(_owners(lookup, arguments)) for lookup in plan.siblings]
    narrowest = _narrowest(db, plan, [*map(_series_sql, lookups), *siblings], arguments)

    start = Layer.SERIES if sort and sort[0][0] == "se.uid" and not tests else Layer.STUDY
    for at, owners in enumerate(lookups):
        # A "+" keeps SQLite from starting at a test.
        plus = "" if at == narrowest and len(owners) == 1 else "+"
        tests.append(
            "(" + " OR ".join(f"{plus}{_OWNERS[layer]} IN {sql}" for layer, sql in owners.items()) + ")"
        )
        if at == narrowest and plus:
            tests.append(f"se.id IN ({_series_sql(owners)})")
        if at == narrowest:
            start = Layer.SERIES if plus else min(owners)
    if narrowest is not None and narrowest >= len(lookups):
        parents = f"SELECT parent FROM search_series WHERE id IN ({siblings[narrowest - len(lookups)]})"
        tests.append(f"st.uid IN (SELECT uid FROM search_studies WHERE id IN ({parents}))")
        start = Layer.STUDY
    cursor = db.cursor()
    cursor.row_factory = None
    return cursor.execute(
        f"""SELECT {_COLUMNS} FROM {_joined(start, depth)} AND {" AND ".join(tests) or 1}
            ORDER BY {", ".join(_order(plan.level, depth, sort))}""",
        arguments,
    )


def _narrowest(db: Connection, plan: Plan, queries: list[str], arguments: dict[str, Any]) -> int | None:
    """Picks the lookup to start from, or None if it is cheaper to read the studies in order.

    SQLite cannot tell how much a lookup finds. Starting from one costs its matches, which must be sorted.
    Reading in order until a page is full costs all * page / matches. The two are equal at the square root of
    all * page.
    """
    if not queries or plan.studies is not None:
        return None
    every = db.execute("SELECT ifnull(max(id), 0) FROM search_series").fetchone()[0]
    fewest, best = 1 + (every if plan.needed is None else math.isqrt(every * plan.needed)), None
    if plan.period:
        sql = f"SELECT 1 FROM search_studies st CROSS JOIN search_series ON parent = st.id WHERE {_IN_PERIOD}"
        fewest = _count(db, sql, arguments, fewest)
    for at, sql in enumerate(queries):
        if (size := _count(db, sql, arguments, fewest)) < fewest:
            fewest, best = size, at
    return best


def _joined(start: Layer, depth: Layer) -> str:
    """The FROM clause.

    CROSS JOIN fixes the order; below the query's level, the first instance stands for all.
    """
    tables = ["search_studies st", "search_series se", "search_instances i"]
    ahead = {Layer.STUDY: 1, Layer.INSTANCE: 3}.get(start, 2)
    series = "se.id = st.first" if depth == Layer.STUDY else "se.parent = st.id"
    instances = "i.series = se.id AND i.hidden = 0" if depth == Layer.INSTANCE else "i.id = se.first"
    return f"{' CROSS JOIN '.join(tables[:ahead][::-1] + tables[ahead:])} WHERE {series} AND {instances}"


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
