"""Stores new data sets and attachments. When `finish` returns, bytes and document are both on disk."""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import BinaryIO

from edgenode.archive import resends, screening
from edgenode.archive.archive import REJECTED_FOLDER, Archive
from edgenode.archive.staging import StagedFile, staged_file
from edgenode.dicom.header import Header, read_header
from edgenode.model import canonical
from edgenode.model.attributes import PATIENT_ID, SERIES_UID, SOP_CLASS_UID, SOP_UID, STUDY_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.documents import MAX_STUDY_UID_CHARS, VIA_IMPORT, Document, ObjectRef, site_of, study_key
from edgenode.model.errors import BadDicom, BadDocument, OutOfSpace, Unavailable
from edgenode.model.retraction import REPORT_CLASSES
from edgenode.settings.screening import ScreeningSettings
from edgenode.storage.durable import fsync, make_folder, needing_space, start_writing, write_file

_REQUIRED = {STUDY_UID: "Study Instance UID", SERIES_UID: "Series Instance UID", SOP_UID: "SOP Instance UID"}
# One instance that arrives on many associations at once is stored by one thread at a time.
_LOCKS = [threading.Lock() for _ in range(256)]

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Source:
    """How a data set reached this node."""

    via: str
    aet: str = ""
    sop_class: str = ""
    """As the command or the file meta gave it."""
    charset: str = ""
    """For a data set that declares none."""
    study: str = ""
    """The key of the study that this joins, if the caller knows it."""
    screening: ScreeningSettings | None = None
    """How to read its score, if it comes from screening software."""


@dataclass(frozen=True, slots=True)
class Stored:
    digest: str
    study: str
    sop_uid: str
    sop_class: str
    duplicate: bool
    problems: tuple[str, ...]


class Intake:
    """One data set on its way in, without file meta."""

    def __init__(self, archive: Archive, upload: StagedFile, syntax: str, source: Source) -> None:
        self.upload = upload
        self.write = upload.write
        self._archive = archive
        self._syntax = syntax
        self._source = source

    def finish(self) -> Stored:
        reference, stream = self.upload.end(), self.upload.readable()
        start_writing(stream.fileno())  # The disk works while the header is read.
        try:
            header = read_header(stream, self._syntax, default_charset=self._source.charset)
            _check_identity(header.json)
            with _LOCKS[int(reference.digest[:2], 16)], self._archive.removal_lock():
                return self._store(reference, header)
        except (BadDicom, BadDocument) as error:
            self._keep_aside(reference.digest, str(error))
            raise BadDicom(error.message) from None

    def _store(self, reference: ObjectRef, header: Header) -> Stored:
        archive, source, digest = self._archive, self._source, reference.digest
        sop_uid = text_of(header.json, SOP_UID)
        # The index may lag behind what was just stored, but to catch up for every instance would be slow.
        if not archive.just_stored or sop_uid in archive.just_stored:
            archive.try_catch_up_index()
        study = source.study or _study_for(archive, header.json)
        sop_class, problems = text_of(header.json, SOP_CLASS_UID), header.problems
        if source.sop_class and source.sop_class != sop_class:
            problems += (f"It was sent as SOP class {source.sop_class}, which its data set does not name.",)

        versions = archive.index.instances.versions(study, sop_uid)
        known = next((one for one in versions if one.digest == digest), None)
        # A site that sends an earlier version once more makes it the latest. Importing old files does not.
        is_resend = site_of(study) == archive.origin and source.via != VIA_IMPORT
        is_new = not known or (known.replaced and is_resend)
        document = self._document(study, reference, header, problems) if is_new else None
        if not (known and _is_intact(archive, digest)):
            archive.blobs.put({digest: self.upload.path})
        if document:
            corrections = resends.corrections(archive, document, versions)
            archive.put([document, *corrections, *screening.marks(archive, document)])
            if corrections:
                archive.try_catch_up_index()
        if known and not known.held:
            archive.write_receipts([(study, digest)], "held")
        archive.just_stored.append(sop_uid)
        archive.ingested_bytes += reference.size
        record = document.id if document else "none, as it is known"
        log.debug(
            "Instance %r is stored as object %s, via %s. Document: %s.", sop_uid, digest, source.via, record
        )
        return Stored(digest, study, sop_uid, sop_class or source.sop_class, not is_new, problems)

    def _document(self, study: str, ref: ObjectRef, header: Header, problems: tuple[str, ...]) -> Document:
        fields: Json = {"syntax": header.syntax, "objects": [ref._asdict()]}
        if not self._archive.anonymous:
            source = {name: getattr(self._source, name) for name in ("via", "aet", "sop_class", "charset")}
            fields["source"] = {name: value for name, value in source.items() if value}
            if problems:
                fields["problems"] = problems
            if self._source.screening and (
                result := screening.result_in(header.json, self._source.screening)
            ):
                fields["screening"] = result
        return self._archive.compose("instance", study, canonical.clean(fields) | {"header": header.json})

    def _keep_aside(self, digest: str, reason: str) -> None:
        """Saves a refused data set in `rejected/`. The sender may not keep it, and it may be repairable."""
        if self._archive.anonymous:
            return
        folder = self._archive.folder / REJECTED_FOLDER
        note = {
            "v": 1,
            "reason": reason,
            "syntax": self._syntax,
            "via": self._source.via,
            "aet": self._source.aet,
        }
        with suppress(OutOfSpace, FileExistsError), needing_space():
            make_folder(folder)
            fsync(self.upload.path)
            os.link(self.upload.path, folder / digest)
            write_file(folder / f"{digest}.json", canonical.encode(canonical.clean(note)))
        log.warning("A data set was refused, and is kept as %s/%s: %s", REJECTED_FOLDER, digest, reason)


@contextmanager
def intake(archive: Archive, syntax: str, source: Source) -> Iterator[Intake]:
    """Starts to receive a data set. Write it, then call `finish`; leaving without that keeps nothing."""
    with staged_file(archive) as upload:
        yield Intake(archive, upload, syntax, source)


def store(archive: Archive, stream: BinaryIO, syntax: str, source: Source) -> Stored:
    """Stores the data set that runs from the stream's position to its end."""
    with intake(archive, syntax, source) as incoming:
        incoming.upload.copy(stream)
        return incoming.finish()


def attach(archive: Archive, kind: str, study: str, fields: Json, stream: BinaryIO) -> Document:
    """Adds a document that carries an object other than an instance, such as a preview or a scan."""
    with staged_file(archive) as upload:
        upload.copy(stream)
        reference = upload.end()
        with archive.removal_lock():
            archive.blobs.put({reference.digest: upload.path})
            document = archive.write(kind, study, fields | {"objects": [reference._asdict()]})
            if not archive.is_held(study, reference.digest):  # an older receipt says that it was evicted
                archive.write_receipts([(study, reference.digest)], "held")
        return document


def _is_intact(archive: Archive, digest: str) -> bool:
    try:
        return archive.blobs.is_intact(digest)
    except Unavailable:
        return False


def _check_identity(header: Json) -> None:
    for tag, name in _REQUIRED.items():
        uid = text_of(header, tag)
        if not uid.strip():
            raise BadDicom("{name} is missing. Correct the sender and send it again.", name=name)
        if len(uid) > MAX_STUDY_UID_CHARS:
            raise BadDicom(
                "{name} is over {limit} characters long. Correct the sender.",
                name=name,
                limit=MAX_STUDY_UID_CHARS,
            )


def _study_for(archive: Archive, header: Json) -> str:
    """The key of the study that a data set joins: another site's, unless it is about another patient."""
    uid, patient = text_of(header, STUDY_UID), text_of(header, PATIENT_ID).strip()
    own = study_key(archive.origin, uid)
    same_uid = [study for study in archive.studies_with_uid(uid) if study.known]
    if own not in [study.key for study in same_uid]:
        for study in same_uid:
            if patient in (study.original.get("PatientID", ""), study.attributes.get("PatientID", "")):
                return study.key
    if not same_uid and text_of(header, SOP_CLASS_UID).startswith(REPORT_CLASSES):
        return _withdrawn_study(archive, uid) or own
    return own


def _withdrawn_study(archive: Archive, uid: str) -> str:
    """The key of a study that a parent withdrew while somebody was reporting on it.

    It is reopened for that.
    """
    parents = {name for name, rule in archive.index.feeds.rules().items() if rule.upstream}
    for key, link in archive.index.feeds.withdrawn_with_uid(uid):
        if link in parents:
            archive.index.add_offers(link, [key], withdrawn=True)
            return key
    return ""
