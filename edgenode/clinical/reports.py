"""Lists a study's reports, and signs one. A signed report never changes."""

import io
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import msgspec

from edgenode.archive import ingest, retrieve
from edgenode.archive.archive import Archive
from edgenode.clinical import cases, key_images
from edgenode.dicom import structured_report as sr
from edgenode.dicom import syntaxes, writing
from edgenode.dicom.marks import Mark, reference_to
from edgenode.index.studies import Study
from edgenode.model.canonical import Json
from edgenode.model.case_statements import PREFIX_CHARS
from edgenode.model.errors import BadCall
from edgenode.model.message import N_

MAX_SECTION_CHARS = 20_000
# Beyond this, the list of images would outweigh the report on a slow link.
MAX_EVIDENCE = 5000
CRITICAL_TEXT = N_("Critical result. Tell the treating clinician now.")


_signing = threading.Lock()


@dataclass(frozen=True)
class Report:
    instance: retrieve.Instance
    header: Json
    at: str
    replaced: bool
    """A later report names this one as its predecessor."""

    @property
    def signer(self) -> str:
        return sr.value_at(self.header, "VerifyingObserverSequence.VerifyingObserverName")

    @property
    def impression(self) -> str:
        return self.sections.get("impression", "")

    @property
    def sections(self) -> dict[str, str]:
        return sr.sections_of(self.header)

    @property
    def lines(self) -> list[str]:
        """The whole report as plain text, whichever program wrote it."""
        return list(_lines(sr.outline(self.header).children))

    @property
    def is_critical(self) -> bool:
        return sr.is_critical(self.header)

    @property
    def is_amendment(self) -> bool:
        return bool(_predecessors(self.header))


def _lines(items: list[sr.Outline]) -> Iterator[str]:
    for item in items:
        if item.value_type == "CONTAINER":
            yield f"{item.label.upper()}:"
        elif item.value_type == "TEXT":
            yield from item.value.splitlines()
        elif item.value_type in ("CODE", "NUM") and item.code != sr.LANGUAGE.value:
            yield f"{item.label}: {item.value}"
        yield from _lines(item.children)


def reports_of(archive: Archive, study: Study) -> list[Report]:
    """A study's reports: current ones first, then newest first.

    They can be read before their bytes arrive.
    """
    times = archive.index.reports.times(study)
    instances = [retrieve.by_digest(archive, study.key, digest) for digest in times]
    headers = list(retrieve.headers(archive, instances))
    replaced = {uid for header in headers for uid in _predecessors(header)}
    found = [
        Report(instance, header, times[instance.digest], instance.sop_uid in replaced)
        for instance, header in zip(instances, headers, strict=True)
    ]
    return sorted(found, key=lambda report: report.replaced)


def _predecessors(header: Json) -> list[str]:
    return sr.referenced_uids(header, "PredecessorDocumentsSequence")


def sign(
    archive: Archive,
    key: str,
    sections: Mapping[str, str],
    signature: sr.Signature,
    replaces: str = "",
    shown: str | None = None,
    marks: Sequence[Mark] = (),
) -> str:
    """Stores a report, or an amendment of the one whose digest is `replaces`, and returns its digest.

    `shown` is the case's fingerprint as the reader saw it. Nothing is signed if it has changed since.
    """
    if any(len(text) > MAX_SECTION_CHARS for text in sections.values()):
        raise BadCall("A section may have 20,000 characters. Shorten it.")
    if not sections.get("impression", "").strip():
        raise BadCall("Write an impression before you sign.")
    if replaces and not sections.get("amendment", "").strip():
        raise BadCall("Say what changed, and why, before you sign an amendment.")
    # This also keeps a second click, or a retry after a lost reply, from signing twice.
    with _signing:
        study = _as_shown(archive, key, shown)
        standing = {r.instance.digest: r.instance for r in reports_of(archive, study) if not r.replaced}
        if (standing or replaces) and replaces not in standing:
            raise BadCall(
                "A report was signed since this page opened. Reload the page to read it and amend it."
            )
        review = cases.review_of(archive, study, "", signature.person)
        _as_shown(archive, key, shown)  # Nothing slipped into the review while it was gathered.
        seen = set(review.images)
        evidence = [one for one in retrieve.of_study(archive, key) if one.digest[:PREFIX_CHARS] in seen]
        objects = key_images.objects_for(archive, study, marks, signature) if marks else []
        report = sr.write_report(
            study.uid,
            study.attributes,
            sections,
            signature,
            map(_reference, evidence) if len(evidence) <= MAX_EVIDENCE else (),
            _reference(standing[replaces]) if replaces else None,
            map(reference_to, objects),
        )
        # First, so that no node has the report without knowing what it covers.
        cases.write(
            archive, study, msgspec.structs.replace(review, report=sr.value_at(report, "SOPInstanceUID"))
        )
        for instance in (*objects, report):
            data = io.BytesIO(writing.data_set(instance, syntaxes.EXPLICIT_LITTLE))
            stored = ingest.store(archive, data, syntaxes.EXPLICIT, ingest.Source(via="report", study=key))
        archive.try_catch_up_index()
    return stored.digest


def checked_registration(number: str) -> str:
    """A signer's number in a medical register, which must fit a DICOM code value."""
    if not re.fullmatch(r"[ -\[\]-~]{0,16}", number.strip()):
        raise BadCall("A registration number has at most 16 plain letters, digits and signs.")
    return number.strip()


def confirm(archive: Archive, key: str, author: str, shown: str | None = None) -> None:
    """Records that a reader has seen what came after the reports, and that they still stand."""
    with _signing:
        study = _as_shown(archive, key, shown)
        case = cases.get(archive, key).case
        if not case.reports:
            raise BadCall("This study has no report yet. Write one.")
        for report in case.reports:
            cases.write(archive, study, cases.review_of(archive, study, report.uid, author))


def _as_shown(archive: Archive, key: str, shown: str | None) -> Study:
    study = cases.get(archive, key).study
    if shown is not None and (change := cases.change_since(archive, study, shown)):
        raise BadCall("{change} Reload the page and check it. Your draft is kept.", change=change)
    return study


def _reference(instance: retrieve.Instance) -> sr.Reference:
    return sr.Reference(instance.series_uid, instance.sop_class, instance.sop_uid)
