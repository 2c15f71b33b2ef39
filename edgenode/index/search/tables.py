"""Keeps every header, cut into layers, with the postings that lead to it."""

from collections import Counter
from collections.abc import Mapping, Sequence

import msgspec

from edgenode.dicom.values import attribute
from edgenode.index.holdings import LIVE
from edgenode.index.projection import Entry, Projection
from edgenode.index.search import postings, values
from edgenode.index.search.keys import key_of, public_tags
from edgenode.index.search.layers import (
    INSTANCE_NUMBER,
    MODALITY,
    SERIES_NUMBER,
    Layer,
    LayerSplitter,
    Shared,
    fingerprint,
)
from edgenode.model import typed
from edgenode.model.attributes import PATIENT_ID, SERIES_UID, SOP_CLASS_UID, SOP_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.documents import header_of, site_of, uid_of
from edgenode.storage import batches
from edgenode.storage.sqlite import Connection

TABLES = {
    Layer.STUDY: "search_studies",
    Layer.DEVICE: "search_devices",
    Layer.SERIES: "search_series",
    Layer.INSTANCE: "search_instances",
}
UNNUMBERED = 1 << 53

_SCHEMA = """
-- Search format 2. Raise it with any change to what is stored or posted, so that indexes are rebuilt.
-- A study has a row for each way in which its instances describe it, and nearly always one.
CREATE TABLE search_studies (
    id INTEGER PRIMARY KEY, study INTEGER NOT NULL, fingerprint BLOB NOT NULL, key TEXT NOT NULL,
    uid TEXT NOT NULL, patient TEXT, patient_id TEXT, name TEXT, date TEXT, time TEXT,
    instances INTEGER NOT NULL DEFAULT 0,       -- those that are not hidden
    first INTEGER,                              -- the first series that has any of them
    has_twin INTEGER NOT NULL DEFAULT 0,        -- its UID is, or was, also known from another site
    corrections TEXT,                           -- as laid over `elements`; null until then
    elements BLOB NOT NULL,
    original BLOB,                              -- null while nothing is corrected
    UNIQUE (study, fingerprint));
CREATE INDEX search_studies_by_uid ON search_studies (uid);
CREATE INDEX search_studies_by_date ON search_studies (date, time, uid);
CREATE INDEX search_studies_by_patient ON search_studies (patient);
CREATE INDEX search_studies_by_patient_id ON search_studies (patient_id);
CREATE INDEX search_studies_by_name ON search_studies (name);

CREATE TABLE search_devices (
    id INTEGER PRIMARY KEY, fingerprint BLOB NOT NULL UNIQUE, elements BLOB NOT NULL);

-- Likewise, a series has a row for each run of instances that share their other layers.
CREATE TABLE search_series (
    id INTEGER PRIMARY KEY, fingerprint BLOB NOT NULL UNIQUE,
    parent INTEGER NOT NULL, device INTEGER NOT NULL,
    uid TEXT NOT NULL, number NOT NULL, modality TEXT NOT NULL, sop_class TEXT NOT NULL, syntax TEXT NOT NULL,
    instances INTEGER NOT NULL DEFAULT 0, first INTEGER, elements BLOB NOT NULL);
CREATE INDEX search_series_by_parent ON search_series (parent, number, uid, first, device);
CREATE INDEX search_series_by_uid ON search_series (uid);
CREATE INDEX search_series_by_device ON search_series (device);

CREATE TABLE search_instances (
    id INTEGER PRIMARY KEY,                     -- that of its object
    series INTEGER NOT NULL, number NOT NULL, uid TEXT NOT NULL, digest TEXT NOT NULL,
    hidden INTEGER NOT NULL DEFAULT 0,          -- retracted, or another was chosen for its UID
    elements BLOB NOT NULL);
CREATE INDEX search_instances_by_series ON search_instances (series, hidden, number);
"""
_encode = msgspec.json.encode
_cutter = LayerSplitter()


def _add(db: Connection, entries: Sequence[Entry]) -> None:
    _add_instances(db, {entry.instance: entry for entry in entries if entry.instance is not None})


def _add_instances(db: Connection, entries: Mapping[int, Entry]) -> None:
    series: dict[tuple[str, str, bytes], int] = {}
    rows, layers = [], {}
    for instance, entry in entries.items():
        document, header = entry.document, header_of(entry.document)
        shared, layers[instance] = _cutter.cut(document.study, header)
        run = document.study, document.body["syntax"], shared.fingerprint
        if run not in series:
            series[run] = _find_or_add_series(db, entry, shared, fingerprint(*run))
        names = _number(header, INSTANCE_NUMBER), text_of(header, SOP_UID), document.objects[0].digest
        rows.append((instance, series[run], *names, _encoded(layers[instance])))
    columns = "id, series, number, uid, digest, elements"
    batches.insert(db, f"INSERT INTO search_instances ({columns}) VALUES {{}}", rows)
    postings.add(db, Layer.INSTANCE, layers)
    _count(db, Counter(row[1] for row in rows))


def _find_or_add_series(db: Connection, entry: Entry, shared: Shared, mark: bytes) -> int:
    if row := db.execute("SELECT id FROM search_series WHERE fingerprint = ?", (mark,)).fetchone():
        return int(row[0])
    key = entry.document.study
    study = {"study": entry.study, "fingerprint": fingerprint(shared.study), "key": key, "uid": uid_of(key)}
    columns = {
        "fingerprint": mark,
        "parent": _find_or_insert(db, Layer.STUDY, shared.study, study),
        "device": _find_or_insert(
            db, Layer.DEVICE, shared.device, {"fingerprint": fingerprint(shared.device)}
        ),
        "uid": text_of(shared.series, SERIES_UID),
        "number": _number(shared.series, SERIES_NUMBER),
        "modality": text_of(shared.series, MODALITY),
        "sop_class": text_of(shared.series, SOP_CLASS_UID),
        "syntax": entry.document.body["syntax"],
    }
    db.execute(
        """UPDATE search_studies SET has_twin = 1
           WHERE uid = :uid AND EXISTS (SELECT 1 FROM search_studies WHERE uid = :uid AND key != :key)""",
        study,
    )
    return _insert(db, Layer.SERIES, shared.series, columns)


def _find_or_insert(db: Connection, layer: Layer, elements: Json, columns: Json) -> int:
    where = " AND ".join(f"{name} = :{name}" for name in columns)
    row = db.execute(f"SELECT id FROM {TABLES[layer]} WHERE {where}", columns).fetchone()
    return int(row[0]) if row else _insert(db, layer, elements, columns)


def _insert(db: Connection, layer: Layer, elements: Json, columns: Json) -> int:
    sql = f"INSERT INTO {TABLES[layer]} ({', '.join(columns)}, elements) VALUES ({'?, ' * len(columns)}?)"
    owner = db.execute(sql, (*columns.values(), _encoded(elements))).lastrowid or 0
    postings.add(db, layer, {owner: elements})
    return owner


def _encoded(elements: Json) -> bytes:
    encoded = _encode(elements)
    _cutter.record_size(len(encoded))
    return encoded


def _number(elements: Json, tag: str) -> float:
    number = typed.number(text_of(elements, tag))
    return UNNUMBERED if number is None else number


def _count(db: Connection, by_series: Counter[int]) -> None:
    changes = [(change, series) for series, change in by_series.items()]
    db.executemany(
        """UPDATE search_series SET instances = instances + ?1, first = (
               SELECT id FROM search_instances WHERE series = ?2 AND hidden = 0 ORDER BY number LIMIT 1)
           WHERE id = ?2""",
        changes,
    )
    db.executemany(
        """UPDATE search_studies AS st SET instances = instances + ?, first = (
               SELECT id FROM search_series WHERE parent = st.id AND first NOT NULL
               ORDER BY number, uid LIMIT 1)
           WHERE id = (SELECT parent FROM search_series WHERE id = ?)""",
        changes,
    )


def _changed(db: Connection, studies: Sequence[int]) -> None:
    any_clash = db.execute("SELECT 1 FROM clashes LIMIT 1").fetchone()
    for study in studies:
        stale = db.execute(
            """SELECT p.id, p.key, s.corrections, p.elements, ifnull(p.original, p.elements)
               FROM search_studies p JOIN studies s ON s.id = p.study
               WHERE p.study = ? AND p.corrections IS NOT s.corrections""",
            (study,),
        )
        for row in stale.fetchall():
            _correct(db, *row)
        may_hide = """SELECT generation OR (?2 AND EXISTS (
            SELECT 1 FROM instances JOIN clashes USING (sop_uid) WHERE study = ?1))
            FROM studies WHERE id = ?1"""
        if db.execute(may_hide, (study, bool(any_clash))).fetchone()[0]:
            _hide(db, study)


def _correct(db: Connection, row: int, key: str, corrections: str, current: bytes, original: bytes) -> None:
    """Applies a study's corrections to its study layer, which overrides the other layers."""
    elements = msgspec.json.decode(original) | _as_attributes(msgspec.json.decode(corrections))
    encoded = _encode(elements)
    if encoded != current:
        postings.remove(db, Layer.STUDY, row, msgspec.json.decode(current))
        postings.add(db, Layer.STUDY, {row: elements})
    patient_id, issuer = text_of(elements, PATIENT_ID).strip(), text_of(elements, "00100021").strip()
    # With no issuer an ID means something only at its site, and with no ID nothing ties two studies.
    patient = [patient_id, issuer or site_of(key)] if patient_id else [key]
    db.execute(
        """UPDATE search_studies SET patient = ?, patient_id = ?, name = ?, date = ?, time = ?,
           corrections = ?, elements = ?, original = ? WHERE id = ?""",
        (
            _encode(patient).decode(),
            patient_id,
            values.name_groups(text_of(elements, "00100010"))[0].replace("^", "\t"),
            typed.moment("DA", text_of(elements, "00080020")),
            typed.moment("TM", text_of(elements, "00080030")),
            corrections,
            encoded,
            None if encoded == original else original,
            row,
        ),
    )


def _as_attributes(corrections: dict[str, str]) -> Json:
    attributes: Json = {}
    for keyword, text in corrections.items():
        tag = public_tags().get(keyword.lower())
        if tag and key_of(tag).vr != "SQ":
            attributes[tag] = attribute(key_of(tag).vr, text.encode(), True, "utf-8", "")[0]
    return attributes


def _hide(db: Connection, study: int) -> None:
    """Hides a study's retracted instances, and the versions that a later one has replaced."""
    rows = db.execute(
        f"""SELECT i.id, i.series, i.hidden, NOT {LIVE} OR replaced
            FROM objects o JOIN instances USING (id) JOIN search_instances i USING (id) WHERE o.study = ?""",
        (study,),
    )
    changes: Counter[int] = Counter()
    for instance, series, was_hidden, hidden in rows.fetchall():
        if hidden != was_hidden:
            db.execute("UPDATE search_instances SET hidden = ? WHERE id = ?", (hidden, instance))
            changes[series] += was_hidden - hidden
    _count(db, changes)


def _forget(db: Connection, study: int) -> None:
    parents = "SELECT id FROM search_studies WHERE study = ?"
    series = f"SELECT id FROM search_series WHERE parent IN ({parents})"
    devices = db.execute(
        f"SELECT DISTINCT device FROM search_series WHERE id IN ({series})", (study,)
    ).fetchall()
    _delete(db, Layer.INSTANCE, f"series IN ({series})", study)
    _delete(db, Layer.SERIES, f"parent IN ({parents})", study)
    _delete(db, Layer.STUDY, "study = ?", study)
    for (device,) in devices:
        _delete(
            db, Layer.DEVICE, "id = ?1 AND NOT EXISTS (SELECT 1 FROM search_series WHERE device = ?1)", device
        )


def _delete(db: Connection, layer: Layer, where: str, argument: int) -> None:
    for owner, elements in db.execute(f"SELECT id, elements FROM {TABLES[layer]} WHERE {where}", (argument,)):
        postings.remove(db, layer, owner, msgspec.json.decode(elements))
    db.execute(f"DELETE FROM {TABLES[layer]} WHERE {where}", (argument,))


PROJECTION = Projection(_SCHEMA + postings.SCHEMA, _add, _forget, _changed)
