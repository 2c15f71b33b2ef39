"""A row for each study or order, under the names by which a record system asks for it."""

import re
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import msgspec

from edgenode.index import studies
from edgenode.index.projection import Projection
from edgenode.index.studies import Study, from_row
from edgenode.index.worklist import ORDERS
from edgenode.model import typed
from edgenode.model.case import handle_of
from edgenode.model.names import fold
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Connection, Database

PLACER_NUMBER, FILLER_NUMBER = (f"{who}OrderNumberImagingServiceRequest" for who in ("Placer", "Filler"))

_SCHEMA = """
CREATE TABLE directory (
    study INTEGER PRIMARY KEY,
    patient TEXT NOT NULL,                      -- a digest of the Patient ID and its issuer
    patient_id TEXT NOT NULL,
    issuer TEXT NOT NULL,
    family TEXT NOT NULL,                       -- folded, with a space before each word
    given TEXT NOT NULL,
    born TEXT,
    day TEXT,
    accession TEXT,
    placer TEXT,
    filler TEXT,
    ordered_at TEXT,
    attributes BLOB NOT NULL);
CREATE INDEX directory_by_patient ON directory (patient);
CREATE INDEX directory_by_patient_id ON directory (patient_id);
CREATE INDEX directory_by_accession ON directory (accession) WHERE accession NOT NULL;
CREATE INDEX directory_by_placer ON directory (placer) WHERE placer NOT NULL;
CREATE INDEX directory_by_filler ON directory (filler) WHERE filler NOT NULL;
"""
_KEPT = ("PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex")
# Each takes its values in the order of its question marks. A period is its first and its last moment.
_TESTS = {
    "handle": "c.handle = ?",
    "uid": "s.uid = ?",
    "site": "s.site = ?",
    "patient": "d.patient = ?",
    "patient_id": "d.patient_id = ?",
    "patient_id_and_issuer": "d.patient_id = ? AND d.issuer = ?",
    "name": "instr(d.family || d.given, ?)",
    "family": "instr(d.family, ?)",
    "given": "instr(d.given, ?)",
    "sex": "ifnull(CAST(d.attributes AS TEXT) ->> 'PatientSex', '') = ?",
    "born": "d.born BETWEEN ? AND ?",
    "day": "d.day BETWEEN ? AND ?",
    "ordered": "d.ordered_at BETWEEN ? AND ?",
    "reported": "c.reported_at BETWEEN ? AND ?",
    "modality": "? IN (SELECT value FROM json_each(s.modalities))",
    "accession": "d.accession = ?",
    "placer": "d.placer = ?",
    "filler": "d.filler = ?",
    "order": """d.study IN (SELECT own.study FROM cases own JOIN directory USING (study)
                            WHERE own.handle = ? AND ordered_at NOT NULL
                            UNION SELECT study FROM cases WHERE linked_order = (
                                SELECT key FROM cases JOIN studies ON id = study WHERE handle = ?))""",
    "order_state": f"(SELECT state FROM ({ORDERS}) WHERE key = s.key) = ?",
    "amended": "EXISTS (SELECT 1 FROM json_each(CAST(c.body AS TEXT), '$.reports') "
    "WHERE value -> 'replaces' NOT NULL) = ?",
}
_SHELVES = {
    "all": "1",
    "patients": "1",
    "orders": "d.ordered_at NOT NULL",
    "images": "s.known",
    "reports": "c.reported_at NOT NULL",
}
_JOINED = "FROM directory d JOIN studies s ON s.id = d.study JOIN cases c ON c.study = d.study"

Shelf = Literal["all", "patients", "orders", "images", "reports"]
Test = tuple[str | int, ...]
"""A key of `_TESTS`, and its values."""


class Listed(NamedTuple):
    study: Study
    patient: str
    identity: dict[str, str]
    """The patient's attributes: those of the images, or until then of the order."""
    is_order: bool


def words_of(name: str) -> str:
    """A name as `name`, `family` and `given` look for it: it matches at the start of any word."""
    return "".join(f" {word}" for word in re.findall(r"[^\s^=,-]+", fold(name)))


def _changed(db: Connection, ids: Sequence[int]) -> None:
    for study in (studies.by_id(db, id_) for id_ in ids):
        sql = "SELECT attributes, at FROM orders WHERE study = ? AND clock >= ?"
        order = db.execute(sql, (study.id, study.hidden_below)).fetchone()
        if not (order or study.known):
            _forget(db, study.id)
            continue
        ordered = msgspec.json.decode(order[0]) if order else {}
        facts = (study.original if study.known else ordered) | study.corrections
        patient_id, issuer = facts.get("PatientID", ""), facts.get("IssuerOfPatientID") or study.site
        groups = [group.partition("^") for group in facts.get("PatientName", "").split("=")]
        days = (typed.real_day(facts.get(keyword, "")) for keyword in ("PatientBirthDate", "StudyDate"))
        values = (
            study.id,
            handle_of(f"{issuer}\0{patient_id}" if patient_id else f"\0{study.key}"),
            patient_id,
            issuer,
            *(words_of(" ".join(group[at] for group in groups)) for at in (0, 2)),
            *(day and day.isoformat() for day in days),
            facts.get("AccessionNumber") or ordered.get("AccessionNumber"),
            ordered.get(PLACER_NUMBER),
            ordered.get(FILLER_NUMBER),
            order and order[1],
            msgspec.json.encode({keyword: facts[keyword] for keyword in _KEPT if facts.get(keyword)}),
        )
        db.execute(f"REPLACE INTO directory VALUES ({', '.join('?' * len(values))})", values)


def _forget(db: Connection, study: int) -> None:
    db.execute("DELETE FROM directory WHERE study = ?", (study,))


PROJECTION = Projection(_SCHEMA, lambda db, entries: None, _forget, _changed)


class DirectoryQueries:
    """An entry is wanted if it passes one test, at least, of each group. `keys` limits the studies."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def find(
        self,
        shelf: Shelf,
        *groups: Sequence[Test],
        keys: Collection[str] | None = None,
        before: int = 1 << 62,
        limit: int = -1,
    ) -> list[Listed]:
        """The newest entries whose study ids are below `before`. A patient's entry is their newest."""
        ids, arguments = _ids(shelf, groups, keys)
        rows = self._db.rows(
            f"""SELECT s.*, patient, d.attributes, ordered_at {_JOINED} WHERE d.study IN (
                    SELECT id FROM ({ids}) WHERE id < ? ORDER BY id DESC LIMIT ?) ORDER BY d.study DESC""",
            (*arguments, before, limit),
        )
        decode = msgspec.json.decode
        return [
            Listed(from_row(r), r["patient"], decode(r["attributes"]), bool(r["ordered_at"])) for r in rows
        ]

    def count(self, shelf: Shelf, *groups: Sequence[Test], keys: Collection[str] | None = None) -> int:
        ids, arguments = _ids(shelf, groups, keys)
        return int(self._db.rows(f"SELECT count(*) FROM ({ids})", arguments)[0][0])


def _ids(
    shelf: Shelf, groups: Sequence[Sequence[Test]], keys: Collection[str] | None
) -> tuple[str, list[str | int]]:
    tests = [" OR ".join(f"({_TESTS[str(test[0])]})" for test in group) or "0" for group in groups]
    arguments = [value for group in groups for test in group for value in test[1:]]
    if keys is not None:
        tests.append(f"s.key IN {LISTED}")
        arguments.append(listed(keys))
    where = " AND ".join(f"({test})" for test in (_SHELVES[shelf], *tests))
    if shelf == "patients":
        return f"SELECT max(d.study) AS id {_JOINED} WHERE {where} GROUP BY d.patient", arguments
    return f"SELECT d.study AS id {_JOINED} WHERE {where}", arguments


def numbered(number: str) -> list[Test]:
    """The tests for an accession number, or either of an order's numbers."""
    return [(name, number) for name in ("accession", "placer", "filler")]
