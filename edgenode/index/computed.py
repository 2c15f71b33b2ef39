"""The attributes that no header holds, because they describe the archive."""

from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any

from edgenode.index.candidates import PATIENT, SERIES_UID, STUDY_UID, Candidate
from edgenode.index.keys import key_of
from edgenode.index.layers import Layer
from edgenode.index.levels import Level
from edgenode.model import canonical
from edgenode.model.canonical import Json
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

_WHERE = {"patient": "st.patient = ?1", "study": "st.uid = ?1", "series": "st.uid = ?1 AND se.uid = ?2"}
_JOINED = "search_studies st CROSS JOIN search_series se ON se.parent = st.id AND se.instances > 0"
_INSTANCES = f"{_JOINED} CROSS JOIN search_instances i ON i.series = se.id AND i.hidden = 0"
_SERIES = f"""SELECT st.key, st.uid, se.uid, se.instances, se.modality, se.sop_class, se.syntax,
              (SELECT held = known FROM studies WHERE id = st.study) FROM {_JOINED}"""


class Computer:
    """Serves one query, in one snapshot."""

    def __init__(self, db: Connection, level: Level, studies: Collection[str] | None) -> None:
        self._db = db
        self._level = level
        self._only = "" if studies is None else " AND st.key IN (SELECT value FROM json_each(:3))"
        self._studies = () if studies is None else (canonical.encode(list(studies)).decode(),)
        self._summary: Callable[..., dict[str, Any]] = lru_cache(64)(self._read_summary)

    def attributes(self, tags: Collection[str], candidate: Candidate) -> Json:
        result: Json = {}
        found: list[Any]
        for tag in tags:
            if tag == AVAILABILITY:
                # What is not here is fetched from a peer when it is asked for.
                found = ["ONLINE" if self._is_held(candidate) else "NEARLINE"]
            elif tag == _SYNTAX and self._level == "instance":
                found = [self._one("SELECT syntax FROM search_series WHERE id = ?", candidate[Layer.SERIES])]
            else:
                level, column = _SUMMARIES.get(tag) or (self._level, "syntax")
                summary = self._summary(level, *_identity(level, candidate))[column]
                is_count = key_of(tag).vr == "IS"
                found = [summary if column == "instances" else len(summary)] if is_count else sorted(summary)
            result[tag] = {"vr": key_of(tag).vr, "Value": found} if found else {"vr": key_of(tag).vr}
        return result

    def _read_summary(self, level: Level, *identity: str) -> dict[str, Any]:
        rows = self._select(_SERIES, level, identity).fetchall()
        keys, studies, series, instances, modalities, classes, syntaxes, held = zip(*rows, strict=True)
        total = sum(instances)
        if len(set(keys)) > len(set(studies)):  # two sites were sent the same study
            sql = f"SELECT count(DISTINCT st.uid || ' ' || i.uid) FROM {_INSTANCES}"
            total = self._select(sql, level, identity).fetchone()[0]
        return {
            "held": all(held),
            "study": set(studies),
            "series": set(zip(studies, series, strict=True)),
            "instances": total,
            "modality": set(modalities) - {""},
            "sop_class": set(classes) - {""},
            "syntax": set(syntaxes),
        }

    def _is_held(self, candidate: Candidate) -> bool:
        if self._level == "instance":
            return bool(self._one("SELECT held FROM objects WHERE id = ?", candidate[Layer.INSTANCE]))
        identity = _identity(self._level, candidate)
        if self._summary(self._level, *identity)["held"]:
            return True
        sql = f"SELECT 1 FROM {_INSTANCES} CROSS JOIN objects o ON o.id = i.id AND NOT o.held"
        return not self._select(sql, self._level, identity, " LIMIT 1").fetchone()

    def _select(self, sql: str, level: Level, identity: tuple[str, ...], end: str = "") -> Any:
        only = self._only.replace(":3", f"?{len(identity) + 1}")
        return self._db.execute(f"{sql} WHERE {_WHERE[level]}{only}{end}", (*identity, *self._studies))

    def _one(self, sql: str, argument: object) -> Any:
        return self._db.execute(sql, (argument,)).fetchone()[0]


def _identity(level: Level, candidate: Candidate) -> tuple[str, ...]:
    if level == "patient":
        return (candidate[PATIENT],)
    return (candidate[STUDY_UID], candidate[SERIES_UID]) if level == "series" else (candidate[STUDY_UID],)
