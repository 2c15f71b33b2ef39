"""Corrects what a study says of its patient or its referral. Originals stay; the old value is kept too."""

import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import (
    Actor,
    checked_reason,
    edits_of,
    get_editable_study,
    get_study,
    studies_of_patient,
)
from edgenode.index.studies import Study
from edgenode.model import typed
from edgenode.model.documents import Document
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.kinds import Correction, fields_of
from edgenode.model.study import CORRECTABLE, CORRECTABLE_PATIENT, fold_edits
from edgenode.runtime import audit

PATIENT_KEYWORDS = CORRECTABLE_PATIENT
KEYWORDS = CORRECTABLE
_MAX_CHARS = {"AccessionNumber": 16}


@dataclass(frozen=True)
class Change:
    """One attribute of one study, as one correction set it."""

    id: str
    """Shared by all that one action changed, in however many studies. `undo` takes it."""
    study: str
    keyword: str
    old: str
    new: str
    author: str
    node: str
    at: str
    reason: str
    in_effect: bool
    undone: bool
    clash: bool
    """Another site corrected the same attribute differently, and neither knew of the other."""


class _Details(msgspec.Struct):
    action: str = ""
    was: dict[str, str] = {}
    undoes: str = ""
    author: str = ""
    reason: str = ""
    resend: bool = False


def correct(
    local: LocalNode, studies: Sequence[str], changes: Mapping[str, str], by: Actor, reason: str
) -> str:
    """Sets attributes of these studies, and returns the id of the correction."""
    return correct_each(local, dict.fromkeys(studies, changes), by, reason)


def correct_each(local: LocalNode, by_study: Mapping[str, Mapping[str, str]], by: Actor, reason: str) -> str:
    """Makes one correction with different changes for each study, wholly or not at all."""
    work = []
    for key, changes in by_study.items():
        cleaned = {keyword: _checked(keyword, value) for keyword, value in changes.items()}
        study = get_editable_study(local.archive, key)
        work.append((study, _news(study, cleaned)))
    if not any(news for _, news in work):
        raise BadCall("Nothing would change. Give a value that differs from the present one.")
    return _write(local, work, by, reason)


def merge(local: LocalNode, source: str, target: str, by: Actor, reason: str) -> str:
    """Gives every study of one study's patient the identity of another study's patient."""
    sources, into = studies_of_patient(local.archive, source), get_study(local.archive, target)
    if target in sources:
        raise BadCall("These two studies are about the same patient already.")
    identity = {keyword: into.attributes.get(keyword, "") for keyword in PATIENT_KEYWORDS}
    if not identity["PatientID"]:
        raise BadCall("The patient to merge into has no Patient ID. Give that patient one first.")
    work = []
    for study in (get_editable_study(local.archive, key) for key in sources):
        # With no issuer, an ID means something only at its own site.
        issuer = identity["IssuerOfPatientID"] or ("" if study.site == into.site else into.site)
        work.append((study, _news(study, identity | {"IssuerOfPatientID": issuer})))
    return _write(local, work, by, reason)


def undo(local: LocalNode, correction: str, by: Actor, reason: str = "Undone") -> str:
    """Restores the values that a correction replaced, unless a later one has replaced them again."""
    archive = local.archive
    archive.try_catch_up_index()
    by_study = _corrections(archive)
    work = []
    for key, documents in by_study.items():
        if ours := [document for document in documents if _id_of(document) == correction]:
            before = fold_edits(documents[: documents.index(ours[0])]).corrections
            if (details := _details(ours[0])).resend:  # the instances themselves now have the new values
                before = details.was
            last = _last_by_keyword(documents)
            work.append(
                (get_editable_study(archive, key), {k: before.get(k) for k, d in last.items() if d in ours})
            )
    if not work:
        raise NotFound(
            "There is no correction {correction}. See `edgenode correction list`.", correction=correction
        )
    if not any(changes for _, changes in work):
        raise BadCall("That correction was undone or replaced already. Make a new one instead.")
    return _write(local, work, by, reason, undoes=correction)


def history(archive: Archive, key: str | None = None) -> list[Change]:
    """The corrections of one study, or of all, newest first."""
    archive.try_catch_up_index()
    changes = []
    for study_key, documents in _corrections(archive, key).items():
        original = get_study(archive, study_key).original
        clashes, last = fold_edits(documents).clashes, _last_by_keyword(documents)
        undone = {_details(document).undoes for document in documents}
        for document in reversed(documents):
            details, id_ = _details(document), _id_of(document)
            changes += [
                Change(
                    id=id_,
                    study=study_key,
                    keyword=keyword,
                    old=details.was.get(keyword, ""),
                    new=original.get(keyword, "") if value is None else value,
                    author=details.author,
                    node=document.origin,
                    at=document.body.get("at", ""),
                    reason=details.reason,
                    in_effect=last[keyword] is document,
                    undone=id_ in undone,
                    clash=keyword in clashes,
                )
                for keyword, value in fields_of(document, Correction).changes.items()
            ]
    return changes if key else sorted(changes, key=lambda change: change.at, reverse=True)


def _corrections(archive: Archive, key: str | None = None) -> dict[str, list[Document]]:
    return edits_of(archive, "correction", key)


def _news(study: Study, changes: Mapping[str, str]) -> dict[str, str | None]:
    """A value that is there already still counts if it settles a clash, or a study with two patients."""
    return {k: v for k, v in changes.items() if study.flags or study.attributes.get(k, "") != v}


def _write(
    local: LocalNode,
    work: Sequence[tuple[Study, Mapping[str, str | None]]],
    by: Actor,
    reason: str,
    undoes: str = "",
) -> str:
    archive, action, reason = local.archive, secrets.token_hex(5), checked_reason(reason)
    work = [(study, changes) for study, changes in work if changes]
    archive.write_all(
        "correction",
        {
            study.key: {
                "changes": dict(changes),
                "was": {keyword: study.attributes.get(keyword, "") for keyword in changes},
                "after": [document.id for document in _corrections(archive, study.key).get(study.key, ())],
                "action": action,
                "undoes": undoes,
                "author": by.name,
                "reason": reason,
            }
            for study, changes in work
        },
    )
    detail = f"correction {action}: {', '.join(sorted({k for _, changes in work for k in changes}))}"
    audit.record(
        local.private, by.name, "correct", by.protocol, studies=[s.key for s, _ in work], detail=detail
    )
    return action


def _last_by_keyword(documents: Sequence[Document]) -> dict[str, Document]:
    return {
        keyword: document for document in documents for keyword in fields_of(document, Correction).changes
    }


def _details(document: Document) -> _Details:
    try:
        return msgspec.convert(document.body, _Details)
    except msgspec.ValidationError:
        return _Details()


def _id_of(document: Document) -> str:
    return _details(document).action or document.id


def _checked(keyword: str, value: str) -> str:
    value, limit = value.strip(), _MAX_CHARS.get(keyword, 64)
    if keyword not in KEYWORDS:
        raise BadCall(
            "{keyword} cannot be corrected. These can: {choices}.",
            keyword=keyword,
            choices=", ".join(KEYWORDS),
        )
    if len(value) > limit or re.search(r"[\\\x00-\x1f\x7f]", value):
        raise BadCall(
            "{keyword} takes up to {limit} characters, with no backslash or line break.",
            keyword=keyword,
            limit=limit,
        )
    if keyword == "PatientID" and not value:
        raise BadCall("PatientID cannot be made empty. Give the right one.")
    if keyword == "PatientSex" and value:
        if not (sex := typed.sex(value)):
            raise BadCall("PatientSex is F, M, O or empty.")
        return sex
    return typed.checked_birth_date(value) if keyword == "PatientBirthDate" and value else value
