"""Each study's row: its folded attributes, edits and counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from edgenode.index.holdings import LIVE, ObjectState
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.documents import Document, site_of, uid_of
from edgenode.model.scope import facts_of
from edgenode.model.study import (
    STUDY_TAGS,
    WHOLE_STUDY,
    Attributes,
    Edits,
    fold_attributes,
    fold_edits,
    study_attributes,
)
from edgenode.storage import batches
from edgenode.storage.sqlite import Connection, Row

MIXED_PATIENTS = "mixed-patients"
CORRECTION_CLASH = "correction-clash"


@dataclass(frozen=True, slots=True)
class Study:
    id: int
    key: str
    site: str
    uid: str
    changed: int
    documents: int
    clock: int
    generation: int
    began: str
    original: Attributes
    corrections: Attributes
    modalities: list[str]
    flags: list[str]
    described: bool
    urgent: bool
    hidden_below: int
    erased_below: int
    known: int
    held: int
    bytes: int

    @property
    def attributes(self) -> Attributes:
        return self.original | self.corrections

    @property
    def facts(self) -> Json:
        """What a scope's selector is tested on, provided that the study is `described`."""
        return facts_of(self.key, self.attributes, self.modalities, self.urgent)


def from_row(row: Row) -> Study:
    values = dict(row)
    for column in ("original", "corrections", "modalities", "flags"):
        values[column] = msgspec.json.decode(values[column])
    return msgspec.convert(values, Study, strict=False)


def by_id(db: Connection, study: int) -> Study:
    return from_row(db.execute("SELECT * FROM studies WHERE id = ?", (study,)).fetchone())


def ensure(db: Connection, key: str) -> int:
    if row := db.execute("SELECT id FROM studies WHERE key = ?", (key,)).fetchone():
        return int(row[0])
    sql = "INSERT INTO studies (key, site, uid) VALUES (?, ?, ?) RETURNING id"
    return int(db.execute(sql, (key, site_of(key), uid_of(key))).fetchall()[0][0])


def record_instances(db: Connection, documents: Sequence[tuple[int, Document]]) -> None:
    """Records what instances, each with its study, say about it."""
    earliest: dict[tuple[int, bytes, bool], tuple[str, Json]] = {}
    for study, document in documents:
        header, at = document.body["header"], document.body.get("at", "")
        said = msgspec.json.encode(list(map(header.get, STUDY_TAGS.values())))
        variant = study, said, document.origin == site_of(document.study)
        if variant not in earliest or at < earliest[variant][0]:
            earliest[variant] = at, header
    batches.insert(
        db,
        "INSERT INTO variants VALUES {} ON CONFLICT DO UPDATE SET at = min(at, excluded.at)",
        [(study, _json(study_attributes(h)), own, at) for (study, _, own), (at, h) in earliest.items()],
    )


def record_edit(db: Connection, study: int, document: Document) -> None:
    db.execute("INSERT INTO edits VALUES (?, ?, ?)", (study, document.id, canonical.encode(document.body)))


def refold(db: Connection, study: int) -> Study:
    """Brings a study's row, and the state of its objects, up to date with its documents."""
    rows = db.execute("SELECT id, body FROM edits WHERE study = ?", (study,))
    documents = [Document(row["id"], "", msgspec.json.decode(row["body"])) for row in rows]
    edits = fold_edits(documents)
    if edits.hidden_below:
        _retract_objects(db, study, edits)
    values = _described(db, study, edits) | {
        "id": study,
        "generation": max((d.clock for d in documents if d.kind == "retraction"), default=0),
        "urgent": edits.urgent,
        "hidden_below": edits.hidden_below.get(WHOLE_STUDY, 0),
        "erased_below": edits.erased_below.get(WHOLE_STUDY, 0),
        "erasing": bool(edits.erased_below),
    }
    db.execute(
        f"""UPDATE studies SET
            generation = :generation, began = :began, original = :original, corrections = :corrections,
            modalities = :modalities, physician = :physician, flags = :flags, described = :described,
            urgent = :urgent, hidden_below = :hidden_below, erased_below = :erased_below,
            (known, held, bytes) = (
                SELECT count(*), total(o.held), total(o.size) FROM objects o JOIN instances USING (id)
                WHERE o.study = :id AND {LIVE}),
            unswept = CASE WHEN :erasing THEN
                EXISTS (SELECT 1 FROM objects WHERE study = :id
                        AND state = {ObjectState.ERASED} AND size IS NOT NULL)
                OR EXISTS (SELECT 1 FROM documents
                           WHERE study = :id AND clock < :erased_below AND kind != 'retraction')
                ELSE 0 END
           WHERE id = :id""",
        values,
    )
    mark_changed(db, study)
    return by_id(db, study)


def mark_changed(db: Connection, study: int) -> None:
    db.execute("UPDATE studies SET changed = (SELECT max(changed) + 1 FROM studies) WHERE id = ?", (study,))


def _described(db: Connection, study: int, edits: Edits) -> Json:
    rows = db.execute("SELECT * FROM variants WHERE study = ? ORDER BY at, attributes", (study,)).fetchall()
    # What others add to a study must not move it into, or out of, anybody's scope.
    own = [row for row in rows if row["own"]]
    variants = _decoded(own or rows)
    original = fold_attributes(variants)
    patients = {variant.get("PatientID", "") for variant in _decoded(rows)}
    mixed = len(patients) > 1 and "PatientID" not in edits.corrections
    return {
        "began": (own or rows)[0]["at"] if rows else "",
        "original": _json(original),
        "corrections": _json(edits.corrections),
        "modalities": _json(sorted({variant["Modality"] for variant in variants if "Modality" in variant})),
        "physician": (original | edits.corrections).get("ReferringPhysicianName", ""),
        "flags": _json([MIXED_PATIENTS] * mixed + [CORRECTION_CLASH] * bool(edits.clashes)),
        "described": bool(own),
    }


def _retract_objects(db: Connection, study: int, edits: Edits) -> None:
    def below(limits: dict[str, int], row: Row) -> bool:
        return bool(row["clock"] < max(limits.get(WHOLE_STUDY, 0), limits.get(row["digest"], 0)))

    for row in db.execute(
        "SELECT id, digest, clock, state FROM objects WHERE study = ?", (study,)
    ).fetchall():
        state = ObjectState.RETRACTED if below(edits.hidden_below, row) else ObjectState.LIVE
        if below(edits.erased_below, row):
            state = ObjectState.ERASED
        if state != row["state"]:
            db.execute("UPDATE objects SET state = ? WHERE id = ?", (state, row["id"]))


def _decoded(rows: Sequence[Row]) -> list[Attributes]:
    return [msgspec.json.decode(row["attributes"]) for row in rows]


def _json(value: object) -> str:
    return canonical.encode(value).decode()
