"""The attributes that no header holds, because they describe the archive."""

from collections.abc import Callable, Collection
from functools import lru_cache
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from edgenode.index.search.candidates import PATIENT, SERIES_UID, STUDY_UID, Candidate
from edgenode.index.search.keys import key_of
from edgenode.index.search.layers import Layer
from edgenode.index.search.levels import Level
from edgenode.model.canonical import Json
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Connection

AVAILABILITY, MODALITIES_IN_STUDY = "00080056", "00080061"
# The level that each describes, and the part of a summary that it lists or counts.
_SUMMARIES: dict[str, tuple[Level, str]] = {
    MODALITIES_IN_STUDY: ("study", "modality"),
    "00080062": ("study", "sop_class"),  # SOP Classes in Study
    "00201200": ("patient", "study"),  # Number of Patient Related Studies
    "00201202": ("patient", "series"),
    "00201204": ("patient", "instances"),
    "00201206": ("study", "series"),  # Number of Study Related Series
    "00201208": ("study", "instances"),
    "00201209": ("series", "instances"),  # Number of Series Related Instances
}
_SYNTAX = "00083002"  # Available Transfer Syntax UID
COMPUTED_TAGS = frozenset({*_SUMMARIES, AVAILABILITY, _SYNTAX})

_WHERE = {"patient": "st.patient = ?", "study": "st.uid = ?", "series": "st.uid = ? AND se.uid = ?"}
_IDENTITY: dict[Level, Callable[[Candidate], tuple[str, ...]]] = {
    "patient": lambda row: (row[PATIENT],),
    "study": lambda row: (row[STUDY_UID],),
    "series": itemgetter(STUDY_UID, SERIES_UID),
}
_JOINED = "search_studies st CROSS JOIN search_series se ON se.parent = st.id AND se.instances > 0"
_INSTANCES = f"{_JOINED} CROSS JOIN search_instances i ON i.series = se.id AND i.hidden = 0"
_SERIES = f"""SELECT st.key, st.uid, se.uid, se.instances, se.modality, se.sop_class, se.syntax,
              (SELECT held = known FROM studies WHERE id = st.study) FROM {_JOINED}"""


class _Summary(NamedTuple):
    """Facts about some series, as columns with one entry for each series."""

    key: tuple[str, ...]
    study: tuple[str, ...]
    series: tuple[str, ...]
    instances: tuple[int, ...]
    modality: tuple[str, ...]
    sop_class: tuple[str, ...]
    syntax: tuple[str, ...]
    is_held: tuple[int, ...]


_Values = Callable[[Candidate], list[Any]]


class ComputedAttributes:
    """Computes these attributes for one query, from one snapshot."""

    def __init__(self, db: Connection, level: Level, studies: Collection[str] | None) -> None:
        self._cursor = db.cursor()
        self._cursor.row_factory = None
        self._level = level
        only = "" if studies is None else f" AND st.key IN {LISTED}"
        self._where = {level: f" WHERE {where}{only}" for level, where in _WHERE.items()}
        self._studies = () if studies is None else (listed(studies),)
        self._summary: Callable[[Level, tuple[str, ...]], _Summary] = lru_cache(64)(self._read_summary)

    def reader(self, tags: Collection[str]) -> Callable[[Candidate], Json]:
        readers = [(tag, key_of(tag).vr, self._values(tag)) for tag in tags]
        return lambda candidate: {
            tag: {"vr": vr, "Value": found} if (found := read(candidate)) else {"vr": vr}
            for tag, vr, read in readers
        }

    def _values(self, tag: str) -> _Values:
        if tag == AVAILABILITY:
            # What is not here is fetched from a peer when it is asked for.
            return lambda row: ["ONLINE" if self._is_held(row) else "NEARLINE"]
        if tag == _SYNTAX and self._level == "instance":
            return lambda row: [self._one("SELECT syntax FROM search_series WHERE id = ?", row[Layer.SERIES])]
        level, part = _SUMMARIES.get(tag) or (self._level, "syntax")
        identity, summary, column = _IDENTITY[level], self._summary, attrgetter(part)
        if part == "instances":
            return lambda row: [self._instances(level, identity(row))]
        if part == "series":
            return lambda row: [len(set(zip(*summary(level, identity(row))[1:3], strict=True)))]
        if part == "study":
            return lambda row: [len(set(summary(level, identity(row)).study))]
        return lambda row: sorted(set(filter(None, column(summary(level, identity(row))))))

    def _read_summary(self, level: Level, identity: tuple[str, ...]) -> _Summary:
        return _Summary._make(zip(*self._select(_SERIES, level, identity), strict=True))

    def _instances(self, level: Level, identity: tuple[str, ...]) -> int:
        summary = self._summary(level, identity)
        if len(set(summary.key)) == len(set(summary.study)):
            return sum(summary.instances)
        # Two sites were sent the same study.
        sql = f"SELECT count(DISTINCT st.uid || ' ' || i.uid) FROM {_INSTANCES}"
        return int(self._select(sql, level, identity)[0][0])

    def _is_held(self, candidate: Candidate) -> bool:
        if self._level == "instance":
            return bool(self._one("SELECT held FROM objects WHERE id = ?", candidate[Layer.INSTANCE]))
        identity = _IDENTITY[self._level](candidate)
        if all(self._summary(self._level, identity).is_held):
            return True
        sql = f"SELECT 1 FROM {_INSTANCES} CROSS JOIN objects o ON o.id = i.id AND NOT o.held"
        return not self._select(sql, self._level, identity, " LIMIT 1")

    def _select(self, sql: str, level: Level, identity: tuple[str, ...], end: str = "") -> list[Any]:
        return self._cursor.execute(sql + self._where[level] + end, identity + self._studies).fetchall()

    def _one(self, sql: str, argument: object) -> Any:
        return self._cursor.execute(sql, (argument,)).fetchone()[0]
