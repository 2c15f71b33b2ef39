"""Keeps each study's folded case, so that a worklist or an inbox is one query."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta

import msgspec

from edgenode.dicom import structured_report as sr
from edgenode.index import reports, studies
from edgenode.index.holdings import LIVE, Claim
from edgenode.index.projection import Entry, Projection
from edgenode.model.attributes import PATIENT_ID, SOP_UID, text_of
from edgenode.model.case import Attention, Facts, Image, fold_case, handle_of, open_referrals, standing
from edgenode.model.case_statements import (
    KIND_OF,
    AnyStatement,
    Loan,
    Need,
    Note,
    Referral,
    Report,
    Statement,
    UrgentMark,
)
from edgenode.model.documents import DOCUMENT_VERSION, VIA_IMPORT, Document
from edgenode.model.errors import BadDocument
from edgenode.model.kinds import fields_of
from edgenode.storage.batches import listed
from edgenode.storage.sqlite import Connection

HISTORY_DAYS = 30
"""A study that `edgenode import` reads more than this long after its date is history."""
# Structured reports, presentation states and documents say something about images, and are not read as such.
NOT_IMAGES = tuple(f"1.2.840.10008.5.1.4.1.1.{family}." for family in (88, 11, 104))

_SCHEMA = f"""
-- Case format 3. Raise it with any change to the fold, so that indexes are rebuilt.
CREATE TABLE cases (
    study INTEGER PRIMARY KEY,
    handle TEXT NOT NULL,
    site TEXT NOT NULL DEFAULT '',
    modalities TEXT NOT NULL DEFAULT '[]',
    is_history INTEGER NOT NULL DEFAULT 1,
    last_change TEXT NOT NULL DEFAULT '',
    state TEXT,                                 -- null while the study has no instance
    needed INTEGER NOT NULL DEFAULT 0,
    to_read INTEGER NOT NULL DEFAULT 0,
    asking INTEGER NOT NULL DEFAULT 0,          -- a question is open
    urgent INTEGER NOT NULL DEFAULT 0,
    since TEXT NOT NULL DEFAULT '',
    reported_at TEXT,
    attention INTEGER NOT NULL DEFAULT {Attention.NONE},
    readers TEXT NOT NULL DEFAULT '[]',
    declined TEXT NOT NULL DEFAULT '[]',
    linked_order TEXT,
    body BLOB);
CREATE INDEX cases_by_handle ON cases (handle);
CREATE INDEX cases_by_state ON cases (state, needed);
-- These three hold every column that a list is filtered by, so that counting and filtering read no row.
CREATE INDEX cases_to_read ON cases (
    asking, urgent DESC, since, study, readers, declined, attention, reported_at, site, modalities)
    WHERE to_read;
CREATE INDEX cases_reported ON cases (reported_at, study, urgent, since, readers, site, modalities)
    WHERE reported_at NOT NULL;
CREATE INDEX cases_by_attention ON cases (attention, urgent, study, site, reported_at)
    WHERE attention < {Attention.NONE};
CREATE INDEX cases_by_order ON cases (linked_order) WHERE linked_order NOT NULL;
CREATE TABLE case_statements (study INTEGER, id TEXT, body BLOB NOT NULL, PRIMARY KEY (study, id));
CREATE TABLE referrals (study INTEGER, site TEXT, PRIMARY KEY (study, site)) WITHOUT ROWID;
-- The priors that this hub shares with a feed for the sake of a case. The running node fills it.
CREATE TABLE shared_priors (study INTEGER, feed TEXT, for_case INTEGER, PRIMARY KEY (study, feed, for_case))
    WITHOUT ROWID;
CREATE INDEX shared_priors_by_case ON shared_priors (for_case);
"""
_BY_TOPIC = {(kind, topic.__struct_config__.tag): topic for topic, kind in KIND_OF.items()}
_RESEARCH_STUDY = re.compile(r"p-[0-9a-f]{16}:")
_decode = msgspec.json.Decoder(AnyStatement).decode


def statements_of(db: Connection, study: int) -> list[Statement]:
    return [
        _decode(row[0]) for row in db.execute("SELECT body FROM case_statements WHERE study = ?", (study,))
    ]


def images_of(db: Connection, study: int) -> list[Image]:
    rows = db.execute(
        f"""SELECT digest, sop_uid, author, sop_class FROM objects o JOIN instances USING (id)
            WHERE o.study = ? AND {LIVE} AND NOT replaced""",
        (study,),
    )
    return [Image(*row[:3]) for row in rows if not row[3].startswith(NOT_IMAGES)]


def _add(db: Connection, entries: Sequence[Entry]) -> None:
    for study, key in {entry.study: entry.document.study for entry in entries}.items():
        db.execute("INSERT OR IGNORE INTO cases (study, handle) VALUES (?, ?)", (study, handle_of(key)))
    changes: dict[int, tuple[bool, str]] = {}
    for entry in entries:
        document = entry.document
        if document.body["v"] > DOCUMENT_VERSION:
            continue
        if statement := _statement(document):
            _record(db, entry, statement)
        elif document.kind in ("instance", "correction"):
            is_history, at = changes.get(entry.study, (True, ""))
            changes[entry.study] = is_history and _is_history(document), max(at, document.body.get("at", ""))
    db.executemany(
        "UPDATE cases SET is_history = is_history AND ?, last_change = max(last_change, ?) WHERE study = ?",
        [(*change, study) for study, change in changes.items()],
    )


def _record(db: Connection, entry: Entry, statement: Statement) -> None:
    document = entry.document
    stamp = {"id": document.id, "origin": document.origin, "at": document.body.get("at", "")}
    body = msgspec.json.encode(msgspec.structs.replace(statement, **stamp))
    db.execute("REPLACE INTO case_statements VALUES (?, ?, ?)", (entry.study, document.id, body))
    if isinstance(statement, Referral):  # Feeds are routed before `_changed` runs, and need these.
        db.execute("DELETE FROM referrals WHERE study = ?", (entry.study,))
        sites = [(entry.study, one.site) for one in open_referrals(statements_of(db, entry.study))]
        db.executemany("INSERT INTO referrals VALUES (?, ?)", sites)


def _statement(document: Document) -> Statement | None:
    body = document.body
    if document.kind == "instance":
        return _report(document) if reports.is_signed_report(body.get("header")) else None
    if topic := _BY_TOPIC.get((document.kind, str(body.get("topic")))):
        return fields_of(document, topic)
    with suppress(BadDocument):  # Other programs may write these kinds in their own way.
        if document.kind == "mark" and body.get("urgent"):
            return fields_of(document, UrgentMark)
        # What is about a patient is copied to each of their studies. It counts where it was written.
        is_copy = body.get("about") == "patient" and "notes" not in body
        if document.kind == "attachment" and document.objects and not is_copy:
            note = fields_of(document, Note)
            return msgspec.structs.replace(
                note, digest=document.objects[0].digest, is_text=bool(body.get("note"))
            )
    return None


def _report(document: Document) -> Report:
    header = document.body["header"]
    return Report(
        digest=document.objects[0].digest,
        uid=text_of(header, SOP_UID),
        author=sr.value_at(header, "VerifyingObserverSequence.VerifyingObserverName")[:200],
        critical=sr.is_critical(header),
        patient_id=text_of(header, PATIENT_ID).strip(),
        replaces=sr.referenced_uids(header, "PredecessorDocumentsSequence"),
        evidence=sr.referenced_uids(header, "CurrentRequestedProcedureEvidenceSequence"),
    )


def _is_history(document: Document) -> bool:
    """Whether this document, at least, is no reason to read the study."""
    if document.kind != "instance" or _RESEARCH_STUDY.match(document.study):
        return True
    source = document.body.get("source")
    if not (isinstance(source, dict) and source.get("via") == VIA_IMPORT):
        return False
    try:
        made = date.fromisoformat(re.sub(r"\D", "", text_of(document.body["header"], "00080020")))
        return date.fromisoformat(document.body.get("at", "")[:10]) - made > timedelta(days=HISTORY_DAYS)
    except ValueError:
        return False


def _facts(db: Connection, study: studies.Study, statements: list[Statement]) -> Facts:
    is_history, last_change, unsent = db.execute(
        f"""SELECT is_history, last_change, EXISTS (
                SELECT 1 FROM objects o JOIN instances USING (id) WHERE o.study = :study AND {LIVE}
                AND NOT EXISTS (
                    SELECT 1 FROM holders WHERE object = o.id AND node != :site AND claim != {Claim.LOST}))
            FROM cases WHERE study = :study""",
        {"study": study.id, "site": study.site},
    ).fetchone()
    # Most studies have none of these statements, and their instances need not be read.
    topics = set(map(type, statements))
    images = images_of(db, study.id) if topics & {Report, Note, Need} else []
    live = f"SELECT digest FROM objects WHERE study = ? AND {LIVE}"
    holders = f"""SELECT DISTINCT node FROM objects o JOIN instances USING (id) JOIN holders ON object = o.id
                  WHERE o.study = ? AND claim != {Claim.LOST}"""
    return Facts(
        site=study.site,
        attributes=study.attributes,
        urgent=study.urgent,
        began=study.began,
        last_change=last_change,
        is_history=bool(is_history),
        delivered=not unsent,
        images=images,
        live={row[0] for row in db.execute(live, (study.id,))} if topics & {Report, Note} else (),
        holders={row[0] for row in db.execute(holders, (study.id,))} if Referral in topics else (),
        only_prior=Loan in topics and _is_only_prior(db, study, statements),
    )


def _is_only_prior(db: Connection, study: studies.Study, statements: list[Statement]) -> bool:
    """Whether every parent that shares the study with this node says that it does so only as a prior."""
    (node,) = db.execute("SELECT value FROM meta WHERE key = 'node'").fetchone()
    lenders = {
        loan.origin for loan in standing(statements, Loan, lambda one: one.origin) if node in loan.nodes
    }
    sharing = {row[0] for row in db.execute("SELECT feed FROM offers WHERE study = ?", (study.key,))}
    return bool(sharing) and sharing <= lenders


def _changed(db: Connection, ids: Sequence[int]) -> None:
    for study in (studies.by_id(db, id_) for id_ in ids):
        if not study.known:
            db.execute(
                f"""UPDATE cases SET state = NULL, to_read = 0, reported_at = NULL, linked_order = NULL,
                    attention = {Attention.NONE}, body = NULL WHERE study = ?""",
                (study.id,),
            )
            continue
        statements = statements_of(db, study.id)
        case = fold_case(_facts(db, study, statements), statements)
        values = {
            "site": study.site,
            "modalities": listed(study.modalities),
            "state": case.state.value,
            "needed": case.needed,
            "to_read": case.to_read,
            "asking": bool(case.questions),
            "urgent": study.urgent,
            "since": case.since,
            "reported_at": max((report.at for report in case.reports), default=None),
            "attention": case.attention.value,
            "readers": msgspec.json.encode([claim.reader for claim in case.claims]).decode(),
            "declined": msgspec.json.encode(case.declined).decode(),
            "linked_order": (case.order and case.order.order) or None,
            "body": msgspec.json.encode(case),
        }
        changes = ", ".join(f"{column} = :{column}" for column in values)
        db.execute(f"UPDATE cases SET {changes} WHERE study = :study", values | {"study": study.id})


def _forget(db: Connection, study: int) -> None:
    for table in ("cases", "case_statements", "referrals"):
        db.execute(f"DELETE FROM {table} WHERE study = ?", (study,))


PROJECTION = Projection(_SCHEMA, _add, _forget, _changed)
