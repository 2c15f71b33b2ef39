"""What a patient's copy says of a study and its reports, in one language, for the page and the PDF alike."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from edgenode.archive.archive import Archive
from edgenode.clinical import cases, key_images, reports
from edgenode.dicom import structured_report as sr
from edgenode.index.studies import Study
from edgenode.model.message import N_, message
from edgenode.web.console.language import Formats, translated
from edgenode.web.console.pages import person
from edgenode.web.console.reading.units import values_text

# The language and the observer say nothing that the signature does not.
_CONTEXT_CODES = ("121049", "121008")
_CHANGED = N_("The study has changed since this was signed. Ask the clinic whether the report still stands.")


@dataclass(frozen=True)
class Sheet:
    """One current report."""

    title: str
    warnings: list[str]
    lines: list[tuple[bool, str]]
    """Each text, after whether it is a heading."""
    key_images: list[tuple[key_images.KeyImage, list[str]]]
    """Each with the words of its measurements."""
    signature: str


def facts_of(study: Study, language: str) -> list[tuple[str, str]]:
    """Labels and values."""
    given, day = study.attributes, Formats(language).day
    facts = {
        N_("Patient"): person(given.get("PatientName", "")),
        N_("Patient ID"): given.get("PatientID", ""),
        N_("Born"): day(given.get("PatientBirthDate", "")),
        N_("Study"): given.get("StudyDescription", ""),
        N_("Date"): day(given.get("StudyDate", "")),
        N_("Site"): given.get("InstitutionName") or study.site,
        N_("Referred by"): person(given.get("ReferringPhysicianName", "")),
        N_("Accession number"): given.get("AccessionNumber", ""),
    }
    return [(translated(language, label), value) for label, value in facts.items() if value]


def sheets_of(archive: Archive, study: Study, language: str) -> list[Sheet]:
    standing = [report for report in reports.reports_of(archive, study) if not report.replaced]
    is_changed, sheets = bool(cases.get(archive, study.key).case.changes), []
    for report in standing:
        warnings = {
            _CHANGED: is_changed,
            N_("This report replaces an earlier one."): report.is_amendment,
            N_("This study has more than one current report. Read them all."): len(standing) > 1,
            N_("Its author marked this report as incomplete."): sr.value_at(report.header, "CompletionFlag")
            == "PARTIAL",
        }
        verifier = next(iter(sr.items_at(report.header, "VerifyingObserverSequence")), {})
        signer = (
            translated(language, message("Signed by {name}", name=person(report.signer))),
            sr.value_at(verifier, "VerifyingObserverIdentificationCodeSequence.CodeValue"),
            sr.value_at(verifier, "VerifyingOrganization"),
            Formats(language).when(sr.value_at(verifier, "VerificationDateTime")),
        )
        outline, shown = (
            sr.outline(report.header),
            key_images.key_images_of(archive, study.key, report.header),
        )
        sheet = Sheet(
            translated(language, outline.label or N_("Report")),
            [translated(language, text) for text, holds in warnings.items() if holds],
            list(
                _lines((one for one in outline.children if one.code not in _CONTEXT_CODES), language, False)
            ),
            [(one, [values_text(language, mark.values) for mark in one.measurements]) for one in shown],
            " · ".join(filter(None, signer)),
        )
        sheets.append(sheet)
    return sheets


def _lines(items: Iterable[sr.Outline], language: str, in_section: bool) -> Iterator[tuple[bool, str]]:
    for item in items:
        if item.value_type == "CONTAINER":
            yield True, translated(language, item.label)
        else:
            is_plain = (in_section and item.value_type == "TEXT") or not item.label
            yield False, item.value if is_plain else f"{item.label}: {item.value}"
        yield from _lines(item.children, language, item.is_section and len(item.children) == 1)
