"""Radiologists' reports: the worklist, a study's reports, and signing one. A signed report never changes."""

import io
import threading
from collections.abc import Mapping
from dataclasses import dataclass

from edgenode.archive import ingest, retrieve
from edgenode.archive.archive import Archive
from edgenode.dicom import structured_report as sr
from edgenode.dicom import syntaxes, writing
from edgenode.index.studies import Study
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall

MAX_SECTION_CHARS = 20_000
# Beyond this, the list of images would outweigh the report on a slow link.
MAX_EVIDENCE = 5000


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
        return sr.sections_of(self.header).get("impression", "")

    @property
    def is_amendment(self) -> bool:
        return bool(_predecessors(self.header))


def is_reported(archive: Archive, study: Study) -> bool:
    return bool(archive.index.reports.times(study))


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
    items = sr.items_at(header, "PredecessorDocumentsSequence.ReferencedSeriesSequence.ReferencedSOPSequence")
    return [sr.value_at(item, "ReferencedSOPInstanceUID") for item in items]


def sign(
    archive: Archive, study: Study, sections: Mapping[str, str], signature: sr.Signature, replaces: str = ""
) -> str:
    """Stores a report, or an amendment of the one whose digest is `replaces`, and returns its digest."""
    if any(len(text) > MAX_SECTION_CHARS for text in sections.values()):
        raise BadCall("A section may have 20,000 characters. Shorten it.")
    if not sections.get("impression", "").strip():
        raise BadCall("Write an impression before you sign.")
    if replaces and not sections.get("amendment", "").strip():
        raise BadCall("Say what changed, and why, before you sign an amendment.")
    # This also keeps a second click, or a retry after a lost reply, from signing twice.
    with _signing:
        archive.try_catch_up_index()
        standing = {r.instance.digest: r.instance for r in reports_of(archive, study) if not r.replaced}
        if (standing or replaces) and replaces not in standing:
            raise BadCall(
                "A report was signed since this page opened. Reload the page to read it and amend it."
            )
        evidence = [
            i for i in retrieve.of_study(archive, study.key) if not i.sop_class.startswith(sr.SR_CLASSES)
        ]
        report = sr.write_report(
            study.uid,
            study.attributes,
            sections,
            signature,
            map(_reference, evidence) if len(evidence) <= MAX_EVIDENCE else (),
            _reference(standing[replaces]) if replaces else None,
        )
        data = io.BytesIO(writing.data_set(report, syntaxes.EXPLICIT_LITTLE))
        stored = ingest.store(archive, data, syntaxes.EXPLICIT, ingest.Source(via="report", study=study.key))
        archive.try_catch_up_index()
    return stored.digest


def _reference(instance: retrieve.Instance) -> sr.Reference:
    return sr.Reference(instance.series_uid, instance.sop_class, instance.sop_uid)
