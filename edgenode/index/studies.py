"""Each study's row: its folded attributes, edits and counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from edgenode.index import holdings
from edgenode.index.holdings import LIVE, ObjectState
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.documents import Document, site_of, uid_of
from edgenode.model.retraction import Basis, Coverage
from edgenode.model.scope import facts_of
from edgenode.model.study import (
    CORRECTABLE,
    STUDY_TAGS,
    Attributes,
    Edits,
    fold_attributes,
    fold_edits,
    sequence_of,
    study_attributes,
)
from edgenode.storage.sqlite import Connection, Row

MIXED_PATIENTS = "mixed-patients"
CORRECTION_CLASH = "correction-clash"
RESENT = "resent"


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
    sequence: int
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


def record_variants(db: Connection, documents: Sequence[tuple[int, Document]]) -> list[int]:
    """Records what instances, each with its study, say about it. Returns each one's row of `variants`."""
    first: dict[tuple[int, bytes, bool], tuple[tuple[int, str], Json]] = {}
    keys, highest = [], dict[int, int]()
    for study, document in documents:
        header, place = document.body["header"], (sequence_of(document), document.body.get("at", ""))
        said = msgspec.json.encode(list(map(header.get, STUDY_TAGS.values())))
        keys.append(key := (study, said, document.origin == site_of(document.study)))
        if key not in first or place < first[key][0]:
            first[key] = place, header
        highest[study] = max(place[0], highest.get(study, 0))
    sql = """INSERT INTO variants (study, attributes, own, sequence, at) VALUES (?, ?, ?, ?, ?)
             ON CONFLICT DO UPDATE SET sequence = min(sequence, excluded.sequence),
                 at = iif((excluded.sequence, excluded.at) < (sequence, at), excluded.at, at)
             RETURNING id"""
    ids = {
        key: db.execute(sql, (key[0], _json(study_attributes(header)), key[2], *place)).fetchall()[0][0]
        for key, (place, header) in first.items()
    }
    db.executemany("UPDATE studies SET sequence = max(sequence, ?2) WHERE id = ?1", highest.items())
    return [ids[key] for key in keys]


def record_edit(db: Connection, study: int, document: Document) -> None:
    db.execute("INSERT INTO edits VALUES (?, ?, ?)", (study, document.id, canonical.encode(document.body)))


def refold(db: Connection, study: int) -> Study:
    """Brings a study's row, and the state of its objects, up to date with its documents."""
    rows = db.execute("SELECT id, body FROM edits WHERE study = ?", (study,))
    documents = [Document(row["id"], "", msgspec.json.decode(row["body"])) for row in rows]
    edits = fold_edits(documents)
    if any(document.kind == "retraction" for document in documents):
        _retract_objects(db, study, edits)
    has_versions = _choose_versions(db, study)
    corrected = any(document.kind == "correction" for document in documents)
    values = _described(
        db, study, edits, all_served=not (edits.hidden or has_versions), corrected=corrected
    ) | {
        "id": study,
        "generation": max((d.clock for d in documents if d.kind == "retraction"), default=0),
        "urgent": edits.urgent,
        "hidden_below": edits.hidden.whole_below,
        "erased_below": edits.erased.whole_below,
        "unswept": bool(edits.erased) and _stores_erased(db, study, edits.erased),
    }
    db.execute(
        f"""UPDATE studies SET
            generation = :generation, began = :began, original = :original, corrections = :corrections,
            modalities = :modalities, physician = :physician, flags = :flags, described = :described,
            urgent = :urgent, hidden_below = :hidden_below, erased_below = :erased_below, unswept = :unswept,
            (known, held, bytes) = (
                SELECT count(*), total(o.held), total(o.size) FROM objects o JOIN instances USING (id)
                WHERE o.study = :id AND {LIVE})
           WHERE id = :id""",
        values,
    )
    mark_changed(db, study)
    return by_id(db, study)


def mark_changed(db: Connection, study: int) -> None:
    db.execute("UPDATE studies SET changed = (SELECT max(changed) + 1 FROM studies) WHERE id = ?", (study,))


def _described(db: Connection, study: int, edits: Edits, *, all_served: bool, corrected: bool) -> Json:
    """The columns that say what a study is about. Retracted and replaced instances have no say."""
    sql = "SELECT * FROM variants WHERE study = ? ORDER BY sequence, attributes"
    every = served = db.execute(sql, (study,)).fetchall()
    if not all_served:
        sql = f"""SELECT DISTINCT variant FROM objects o JOIN instances USING (id)
                  WHERE o.study = ? AND {LIVE} AND NOT replaced"""
        ids = {row[0] for row in db.execute(sql, (study,))}
        served = [row for row in every if row["id"] in ids]
    # What others add to a study must not move it into, or out of, anybody's scope.
    own = [row for row in served if row["own"]] or [row for row in every if row["own"]]
    variants = _decoded(own or served or every)
    original = fold_attributes(variants)
    patients = {variant.get("PatientID", "") for variant in _decoded(served)}
    flags = {
        MIXED_PATIENTS: len(patients) > 1 and "PatientID" not in edits.corrections,
        CORRECTION_CLASH: bool(edits.clashes),
        # A site of release 0.1.0 writes no correction for a resend.
        RESENT: edits.unchecked_resend or (not (all_served or corrected) and _was_changed(db, study)),
    }
    return {
        "began": next((row["at"] for row in every if row["own"] or not own), ""),
        "original": _json(original),
        "corrections": _json(edits.corrections),
        "modalities": _json(sorted({variant["Modality"] for variant in variants if "Modality" in variant})),
        "physician": (original | edits.corrections).get("ReferringPhysicianName", ""),
        "flags": _json([flag for flag, is_set in flags.items() if is_set]),
        "described": bool(own),
    }


def _choose_versions(db: Connection, study: int) -> bool:
    """Marks all but one version of each SOP Instance UID as replaced. Returns whether there are several.

    The study's own site wins, and then the later version, unless it was cut short before its pixels.
    A digest decides only what nothing else orders.
    """
    sql = """SELECT EXISTS (SELECT 1 FROM clashes)
             AND EXISTS (SELECT 1 FROM instances JOIN clashes USING (sop_uid) WHERE study = ?)"""
    if not db.execute(sql, (study,)).fetchone()[0]:
        return False
    rows = db.execute(
        """SELECT i.id, replaced, 1 < row_number() OVER (
               PARTITION BY sop_uid
               ORDER BY state, i.own DESC, has_pixels DESC, i.sequence DESC, attributes, digest)
           FROM instances i JOIN objects USING (id) JOIN variants v ON v.id = variant WHERE i.study = ?""",
        (study,),
    ).fetchall()
    db.executemany(
        "UPDATE instances SET replaced = ? WHERE id = ?", [(n, id_) for id_, o, n in rows if n != o]
    )
    return True


def _was_changed(db: Connection, study: int) -> bool:
    """Whether a served instance names another patient or referral than the version that it replaced."""
    pairs = db.execute(
        f"""SELECT DISTINCT (SELECT attributes FROM variants WHERE id = old.variant),
                            (SELECT attributes FROM variants WHERE id = new.variant)
            FROM instances old JOIN objects USING (id)
            CROSS JOIN instances new ON new.sop_uid = old.sop_uid AND +new.study = old.study
            WHERE old.study = ? AND {LIVE} AND old.replaced AND old.own AND NOT new.replaced""",
        (study,),
    )
    decoded = ([msgspec.json.decode(side) for side in pair] for pair in pairs)
    return any(old.get(keyword) != new.get(keyword) for old, new in decoded for keyword in CORRECTABLE)


def _retract_objects(db: Connection, study: int, edits: Edits) -> None:
    def is_covered(coverage: Coverage, row: Row) -> bool:
        images = row["images"].split(" ")[1:] or [""]
        return all(coverage.covers(Basis(row["clock"], image), [row["digest"]]) for image in images)

    changed = []
    sql = "SELECT id, digest, clock, images, state FROM objects WHERE study = ?"
    for row in db.execute(sql, (study,)).fetchall():
        state = ObjectState.RETRACTED if is_covered(edits.hidden, row) else ObjectState.LIVE
        if is_covered(edits.erased, row):
            state = ObjectState.ERASED
        if state != row["state"]:
            db.execute("UPDATE objects SET state = ? WHERE id = ?", (state, row["id"]))
            changed.append(row["id"])
    if changed:
        holdings.update_wanted_flags(db, changed)


def _stores_erased(db: Connection, study: int, erased: Coverage) -> bool:
    """Whether the study still has a document that an erasure covers."""
    sql = f"SELECT 1 FROM objects WHERE study = ? AND state = {ObjectState.ERASED} AND size IS NOT NULL"
    if db.execute(sql, (study,)).fetchone():
        return True
    sql = "SELECT kind, basis_clock, basis_image FROM documents WHERE study = ? AND basis_clock < ?"
    rows = db.execute(sql, (study, erased.whole_below))
    return any(erased.covers_kind(kind, Basis(clock, image)) for kind, clock, image in rows.fetchall())


def _decoded(rows: Sequence[Row]) -> list[Attributes]:
    return [msgspec.json.decode(row["attributes"]) for row in rows]


def _json(value: object) -> str:
    return canonical.encode(value).decode()
