"""What people do with a case: claim, release, decline, acknowledge, or say that it needs no report."""

import hashlib
from collections.abc import Callable, Collection, Iterable
from typing import TypeVar

import msgspec

from edgenode.archive.archive import Archive
from edgenode.clinical.common import get_editable_study, get_study
from edgenode.index.queries.cases import CaseRow
from edgenode.index.studies import Study
from edgenode.model import typed
from edgenode.model.canonical import Json
from edgenode.model.case import identity_of
from edgenode.model.case_statements import (
    KIND_OF,
    PREFIX_CHARS,
    Acknowledgement,
    Claim,
    Decline,
    Need,
    Note,
    Report,
    Review,
    Statement,
    UrgentMark,
)
from edgenode.model.errors import BadCall, NotFound, Refused
from edgenode.model.message import Message, message

S = TypeVar("S", bound=Statement)

MAX_NAME_CHARS = 64
# One for each part of a fingerprint.
_CHANGES = (
    message("The study was corrected to other patient details since this page opened."),
    message("The study's images have changed since this page opened."),
    message("A note was added since this page opened."),
    message("A report was signed since this page opened."),
)


def get(archive: Archive, key: str) -> CaseRow:
    """A study and its case, both up to date."""
    archive.try_catch_up_index()
    study = get_study(archive, key)
    if case := archive.index.cases.get(study):
        return CaseRow(study, case)
    raise NotFound("The study has no images, so there is nothing to read.")


def known(archive: Archive, study: Study, topic: type[S]) -> list[S]:
    """Every statement of one topic that this node has on a study."""
    return [one for one in archive.index.cases.statements(study) if isinstance(one, topic)]


def fields_for(statement: Statement) -> Json:
    fields: Json = msgspec.to_builtins(statement)
    return fields


def write(archive: Archive, study: Study, statement: Statement) -> None:
    archive.write(KIND_OF[type(statement)], study.key, fields_for(statement))


def overrule(archive: Archive, study: Study, statement: S, which: Callable[[S], bool] = bool) -> None:
    """Writes a statement in the place of those of its topic that this node knows, or of some of them."""
    earlier = [one.id for one in known(archive, study, type(statement)) if which(one)]
    write(archive, study, msgspec.structs.replace(statement, replaces=earlier))


def checked_name(name: str) -> str:
    name = " ".join(name.split())
    if not (0 < len(name) <= MAX_NAME_CHARS and name.isprintable()) or set(name) & set("\\="):
        raise BadCall("Give the person's name, in at most {limit} characters.", limit=MAX_NAME_CHARS)
    return name


def claim(
    archive: Archive, key: str, reader: str, name: str, *, by: str = "", take_over: bool = False
) -> None:
    """Makes `reader` (`account@node`) the case's reader. With `by`, that person gives it to them."""
    study, case = get(archive, key)
    if not case.to_read:
        raise BadCall("This case is not waiting for a reader.")
    if not take_over and (other := next((one for one in case.claims if one.reader != reader), None)):
        raise BadCall("{name} is reading this case. Reload the page to take it over.", name=other.name)
    overrule(archive, study, Claim(reader=reader, name=name, author=by))


def release(archive: Archive, key: str, reader: str, *, expired: bool = False) -> None:
    """Ends one reader's claim. A claim that another made meanwhile stays."""
    study, case = get(archive, key)
    if any(one.reader == reader for one in case.claims):
        overrule(archive, study, Claim(expired=expired), lambda one: one.reader in ("", reader))


def decline(archive: Archive, key: str, reader: str) -> None:
    """Takes a case off one reader's worklist."""
    release(archive, key, reader)
    study, case = get(archive, key)
    if reader not in case.declined:
        write(archive, study, Decline(reader=reader))


def acknowledge(archive: Archive, key: str, author: str, shown: Collection[str] | None = None) -> None:
    """Records that a person at the study's site has seen its reports: those in `shown`, or else all."""
    (study, case), author = get(archive, key), checked_name(author)
    if study.site != archive.origin:
        raise Refused("Only a person at {site} can acknowledge this report. Telephone them.", site=study.site)
    if not case.reports:
        raise BadCall("This study has no report to acknowledge.")
    if shown is not None and not any(report.uid in shown for report in case.reports):
        raise BadCall("This report has been amended. Reload the page, and read the new one.")
    unread = set() if shown is None else {report.uid for report in case.reports} - set(shown)
    if any(report.uid not in unread for report in case.unseen):
        # The reports that these amend are acknowledged with them.
        uids = {report.uid for report in known(archive, study, Report)} - unread
        write(archive, study, Acknowledgement(author=author, reports=sorted(uids)))


def set_needed(archive: Archive, key: str, needed: bool, author: str) -> None:
    """Puts a study on the worklists, or takes it off them as needing no report."""
    get_editable_study(archive, key)
    study, case = get(archive, key)
    if case.needed != needed:
        images = len(archive.index.cases.images(study))
        overrule(archive, study, Need(needed=needed, images=images, urgent=study.urgent, author=author))


def readable_notes(archive: Archive, study: Study) -> list[str]:
    """The ids of the study's notes whose text is on this node."""
    return sorted(note.id for note in known(archive, study, Note) if archive.is_held(study.key, note.digest))


def report_uids(archive: Archive, study: Study) -> list[str]:
    return sorted(report.uid for report in known(archive, study, Report))


def fingerprint(archive: Archive, study: Study) -> str:
    """Sums up what a reader is shown: the patient, the images, the notes and the reports."""
    images = sorted(image.digest for image in archive.index.cases.images(study))
    parts = (images, readable_notes(archive, study), report_uids(archive, study))
    return ".".join([identity_of(study.attributes), *map(_digest, parts)])


def change_since(archive: Archive, study: Study, shown: str) -> Message | None:
    """What has changed since the study had the fingerprint `shown`, if anything has."""
    parts = zip(
        _CHANGES, fingerprint(archive, study).split("."), [*shown.split("."), "", "", ""], strict=False
    )
    return next((change for change, now, then in parts if now != then), None)


def review_of(archive: Archive, study: Study, report: str, author: str) -> Review:
    """What a reader at this node can have seen. An image whose bytes are not here is not among it."""
    held = {instance.digest for instance in archive.index.instances.of_study(study.key) if instance.held}
    images = (image.digest for image in archive.index.cases.images(study) if image.digest in held)
    return Review(
        author=author,
        report=report,
        images=sorted(digest[:PREFIX_CHARS] for digest in images),
        notes=readable_notes(archive, study) + [mark.id for mark in known(archive, study, UrgentMark)],
        reports=report_uids(archive, study),
        patient=identity_of(study.attributes),
        urgent=study.urgent,
        claims=[one.id for one in known(archive, study, Claim)],
    )


def as_json(row: CaseRow) -> Json:
    study, case = row
    acknowledged = case.acknowledgement
    return {
        "state": case.state.value,
        "StudyInstanceUID": study.uid,
        **{key: study.attributes.get(key, "") for key in ("PatientID", "PatientName", "StudyDescription")},
        "site": study.site,
        "urgent": study.urgent,
        "needs_report": case.needed,
        "since": case.since,
        "readers": [one.name for one in case.claims],
        "pools": sorted({routing.pool for routing in case.routings} - {""}),
        "open_questions": len(case.questions),
        "changes": case.changes,
        "reports": [
            {
                "SOPInstanceUID": r.uid,
                "author": r.author.rstrip("^"),
                "critical": r.critical,
                "amended": bool(r.replaces),
            }
            for r in case.reports
        ],
        "screening": [
            {"name": one.name, "score": typed.number(one.score), "above_threshold": one.is_high}
            for one in case.screenings
        ],
        "acknowledged_by": acknowledged.author if acknowledged else None,
        "referred_to": [referral.site for referral in case.referrals],
    }


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]
