"""Read-only SQL on documented views of the index. The views stay the same when the tables change."""

import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec

from edgenode.index.search import keys, values
from edgenode.index.search.headers import HeaderReader
from edgenode.index.search.keys import PrivateNames
from edgenode.index.search.layers import Layer
from edgenode.index.search.matching import attributes_at
from edgenode.index.search.tables import UNNUMBERED
from edgenode.model import typed
from edgenode.model.errors import BadCall, EdgenodeError
from edgenode.model.names import fold
from edgenode.model.spreadsheet import cell_text

DEFAULT_SECONDS = 10.0
MAX_ROWS = 1_000_000
MAX_RESULT_BYTES = 200_000_000
MAX_VALUE_BYTES = 8_000_000

_OF_STUDY = "(SELECT first FROM search_series WHERE id = st.first)"
_SERIES_ROWS = """FROM search_studies p JOIN search_series s ON s.parent = p.id
                  WHERE p.study = st.study AND s.instances > 0"""
_PATIENT_ROWS = "FROM search_studies p WHERE p.patient = st.patient AND p.instances > 0"
_VIEWS = f"""
CREATE TEMP VIEW patients AS SELECT
    st.patient, st.patient_id, attr({_OF_STUDY}, 'PatientName') AS name,
    attr({_OF_STUDY}, 'PatientBirthDate') AS birth_date, attr({_OF_STUDY}, 'PatientSex') AS sex,
    (SELECT count(DISTINCT p.study) {_PATIENT_ROWS}) AS studies, {_OF_STUDY} AS header,
    iso_date(attr({_OF_STUDY}, 'PatientBirthDate')) AS born
FROM search_studies st WHERE st.id = (SELECT p.id {_PATIENT_ROWS} ORDER BY p.date DESC, p.time DESC LIMIT 1);

CREATE TEMP VIEW studies AS SELECT
    st.key AS study, st.patient, core.site, st.uid AS study_uid, st.patient_id,
    date(substr(st.date, 1, 4) || '-' || substr(st.date, 5, 2) || '-' || substr(st.date, 7)) AS date,
    attr({_OF_STUDY}, 'StudyDescription') AS description,
    attr({_OF_STUDY}, 'AccessionNumber') AS accession_number,
    attr({_OF_STUDY}, 'ReferringPhysicianName') AS referring_physician,
    (SELECT group_concat(modality, '\\') FROM (SELECT DISTINCT s.modality {_SERIES_ROWS} ORDER BY 1))
        AS modalities,
    (SELECT count(DISTINCT s.uid) {_SERIES_ROWS}) AS series,
    (SELECT sum(s.instances) {_SERIES_ROWS}) AS instances, {_OF_STUDY} AS header
FROM search_studies st JOIN main.studies core ON core.id = st.study
WHERE st.id = (SELECT min(id) FROM search_studies WHERE study = st.study AND instances > 0);

CREATE TEMP VIEW cases AS SELECT
    s.key AS study, s.site, s.uid AS study_uid, c.state, c.needed AS needs_report,
    c.urgent, c.since, c.reported_at
FROM main.cases c JOIN main.studies s ON s.id = c.study WHERE c.state NOT NULL;

CREATE TEMP VIEW series AS SELECT
    st.key AS study, st.patient, st.uid AS study_uid, se.uid AS series_uid,
    nullif(se.number, {UNNUMBERED}) AS number, se.modality,
    attr(se.first, 'SeriesDescription') AS description,
    (SELECT sum(s.instances) {_SERIES_ROWS} AND s.uid = se.uid) AS instances,
    se.first AS header
FROM search_studies st JOIN search_series se ON se.parent = st.id
WHERE se.id = (SELECT min(s.id) {_SERIES_ROWS} AND s.uid = se.uid);

CREATE TEMP VIEW instances AS SELECT
    st.key AS study, st.patient, st.uid AS study_uid, se.uid AS series_uid, i.uid AS sop_uid,
    nullif(i.number, {UNNUMBERED}) AS number, se.modality, se.sop_class, se.syntax AS transfer_syntax,
    o.size AS bytes, o.held, i.digest, i.id AS header
FROM search_studies st JOIN search_series se ON se.parent = st.id
JOIN search_instances i ON i.series = se.id AND i.hidden = 0 JOIN objects o ON o.id = i.id;
"""
_LAYER_ROWS = """SELECT se.parent, se.device, se.id, i.id
                 FROM search_instances i JOIN search_series se ON se.id = i.series WHERE i.id = ?"""
_READING = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}


def run_sql(
    index: Path, sql: str, parameters: Sequence[Any], private: PrivateNames, seconds: float
) -> tuple[list[str], list[tuple[Any, ...]]]:
    """The columns and rows of one SELECT."""
    with closing(
        sqlite3.connect(f"{index.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)
    ) as db:
        failures: list[EdgenodeError] = []
        attribute = _attribute_function(db, private, failures)
        db.create_function("attr", 2, attribute, deterministic=True)
        db.create_function("attr", 3, attribute, deterministic=True)
        db.create_function("fold", 1, lambda text: fold(text) if isinstance(text, str) else text)
        db.create_function("iso_date", 1, _iso_date, deterministic=True)
        db.executescript(_VIEWS + "PRAGMA query_only = ON; BEGIN; SELECT 1 FROM json_each('[]');")
        db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_VALUE_BYTES)
        db.set_authorizer(lambda action, *_: sqlite3.SQLITE_OK if action in _READING else sqlite3.SQLITE_DENY)
        deadline = time.monotonic() + seconds
        db.set_progress_handler(lambda: time.monotonic() > deadline, 500)
        try:
            cursor = db.execute(sql, parameters)
            if not cursor.description:
                raise BadCall("There is no query. Try: SELECT * FROM studies LIMIT 10")
            return _distinct([column[0] for column in cursor.description]), _fetch(cursor)
        except (sqlite3.Error, UnicodeError, ValueError, OverflowError) as error:
            if time.monotonic() > deadline:
                raise EdgenodeError(
                    "The query was stopped after {seconds} s. Narrow it, or allow more time.",
                    seconds=f"{seconds:g}",
                ) from None
            raise failures[0] if failures else _explained(error) from None


def _iso_date(value: object) -> str | None:
    """The day of a DICOM date or date-time, spelt as SQLite's date functions need it."""
    day = typed.day((typed.moment_digits("DT", str(value)) or "")[:8])
    return day.isoformat() if day else None


def _attribute_function(
    db: sqlite3.Connection, private: PrivateNames, failures: list[EdgenodeError]
) -> Callable[..., Any]:
    reader = HeaderReader(db, set(Layer), None)
    path_of = lru_cache(64)(lambda name: keys.parse_path(str(name), private))

    @lru_cache(1)
    def header_of(instance: object) -> dict[str, Any]:
        row = db.execute(_LAYER_ROWS, (instance,)).fetchone()
        if not row and instance is not None:
            raise BadCall("The first argument of attr is the `header` column, as in attr(header, 'KVP').")
        return reader.header(row) if row else {}

    def attribute(instance: object, name: object, position: object = None) -> Any:
        try:
            path = path_of(name)
            attributes = attributes_at(header_of(instance), path, True)
        except EdgenodeError as error:
            failures.append(error)  # SQLite would say only that a function failed
            raise
        found: list[Any] = []
        for value in (values.plain_value(attribute, path[-1].vr, private) for attribute in attributes):
            found += value if isinstance(value, list) else [] if value is None else [value]
        if position is not None:
            found = found[position - 1 : position] if isinstance(position, int) and position > 0 else []
        if found and isinstance(found[0], dict):
            return msgspec.json.encode(found if position is None else found[0]).decode()
        return found[0] if len(found) == 1 else cell_text(found) or None

    return attribute


def _fetch(cursor: sqlite3.Cursor) -> list[tuple[Any, ...]]:
    rows, size = [], 0
    for row in cursor:
        rows.append(tuple(value.hex() if isinstance(value, bytes) else value for value in row))
        size += sum(len(value) if isinstance(value, str) else 8 for value in rows[-1])
        if len(rows) > MAX_ROWS or size > MAX_RESULT_BYTES:
            raise EdgenodeError(
                "A result may have {limit} rows and {limit2} MB. Add a LIMIT.",
                limit=MAX_ROWS,
                limit2=MAX_RESULT_BYTES // 10**6,
            )
    return rows


def _distinct(names: list[str]) -> list[str]:
    """A join may repeat a name, and a JSON object cannot."""
    return [
        f"{name}:{names[:at].count(name) + 1}" if name in names[:at] else name
        for at, name in enumerate(names)
    ]


def _explained(error: Exception) -> BadCall:
    if any(words in str(error) for words in ("authoriz", "readonly", "cannot modify")):
        return BadCall("Only SELECT is allowed: the archive cannot be changed by SQL.")
    return BadCall(
        "SQLite says: {value}. The views are patients, studies, series and instances.",
        value=str(error).rstrip("."),
    )
