"""Shows one instance: a structured report, a PDF, or all its tags."""

import asyncio
from collections.abc import Iterator
from typing import NamedTuple

from aiohttp import web

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.search import private_names
from edgenode.clinical import cases, key_images, reports
from edgenode.dicom import bulk
from edgenode.dicom import structured_report as sr
from edgenode.dicom.values import number_of
from edgenode.index.search import values
from edgenode.index.search.keys import PrivateNames, key_of, names_in
from edgenode.index.studies import Study
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound
from edgenode.model.message import N_
from edgenode.model.names import fold
from edgenode.model.spreadsheet import cell_text
from edgenode.settings.cases import CaseSettings
from edgenode.web.console import pages
from edgenode.web.console.downloads import download
from edgenode.web.console.reading.viewer import series_of
from edgenode.web.console.study import pdf
from edgenode.web.console.study.common import in_archive, instance_of, page_of
from edgenode.web.context import local_node_of, may_work_on
from edgenode.web.dicomweb.resources import require_held

PDF_CLASS = "1.2.840.10008.5.1.4.1.1.104.1"
TAGS_PER_PAGE = 1000
_DOCUMENT, _DOCUMENT_LENGTH = "00420011", "00420015"
# The headings of our own reports are DICOM's English words, and are shown in the reader's language.
HEADINGS = (
    N_("Diagnostic Imaging Report"),
    N_("Amended report"),
    N_("Communication of Critical Results"),
    N_("History"),
    N_("Findings"),
    N_("Impressions"),
    N_("Recommendations"),
    N_("Addendum"),
)


class Tag(NamedTuple):
    """One row of the table of tags."""

    depth: int
    tag: str
    name: str
    vr: str
    value: str | None
    """None for bytes that are not text."""
    original: str | None = None
    """Set where a correction replaces it."""


async def show(request: web.Request) -> web.StreamResponse:
    study, instance = await instance_of(request)
    if instance.sop_class == PDF_CLASS:
        await require_held(request, [instance])
        data = await in_archive(request, lambda archive: pdf_in(archive, instance))
        return await pdf_page(request, study, data)
    if not instance.sop_class.startswith(sr.SR_CLASSES):
        return pages.redirect(
            request, pages.link("/studies", study.key, "instances", instance.digest, "tags")
        )
    header, original, signed, case, shown = await in_archive(
        request,
        lambda archive: (
            next(retrieve.headers(archive, [instance])),
            next(retrieve.headers(archive, [instance], original=True)),
            reports.reports_of(archive, study),
            cases.get(archive, study.key).case,
            _key_images(archive, instance),
        ),
    )
    verifier = next(iter(sr.items_at(header, "VerifyingObserverSequence")), {})
    return pages.render(
        request,
        "report.html",
        study=study,
        instance=instance,
        outline=sr.outline(header),
        signed=signed,
        key_images=shown,
        case=case,
        may_work=may_work_on(request, study.key),
        signed_for=[sr.value_at(original, keyword) for keyword in ("PatientName", "PatientID")],
        letterhead=local_node_of(request).config.get(CaseSettings).letterhead,
        registration=sr.value_at(verifier, "VerifyingObserverIdentificationCodeSequence.CodeValue"),
        report=next((report for report in signed if report.instance.digest == instance.digest), None),
        verified=sr.value_at(header, "VerificationFlag") == "VERIFIED",
        partial=sr.value_at(header, "CompletionFlag") == "PARTIAL",
        signer=sr.value_at(verifier, "VerifyingObserverName"),
        organization=sr.value_at(verifier, "VerifyingOrganization"),
        signed_at=sr.value_at(verifier, "VerificationDateTime"),
    )


def _key_images(archive: Archive, report: retrieve.Instance) -> list[key_images.KeyImage]:
    return key_images.key_images_of(archive, report.study, next(retrieve.headers(archive, [report])))


async def key_image(request: web.Request) -> web.Response:
    """Serves one of a report's pictures, counted from 1."""
    (study, report), number = await instance_of(request), pages.whole_number(request.match_info, "number")
    found = await in_archive(request, lambda archive: _key_images(archive, report))
    if not 0 < number <= len(found):
        raise NotFound("There are no images here to show.")
    shown = found[number - 1]
    image = await in_archive(
        request, lambda archive: retrieve.by_digest(archive, study.key, shown.marks[0].image)
    )
    await require_held(request, [image])
    data = await in_archive(request, lambda archive: key_images.draw(archive, study.key, shown))
    return web.Response(body=data, content_type="image/jpeg")


def pdf_in(archive: Archive, instance: retrieve.Instance) -> bytes:
    with retrieve.opened(archive, instance) as opened:
        if _DOCUMENT not in opened.header:
            raise NotFound("This instance holds no PDF.")
        length = int(number_of(opened.header, _DOCUMENT_LENGTH) or pdf.MAX_PDF_BYTES)
        return bulk.binary_value(opened.scanner, opened.header[_DOCUMENT], min(length, pdf.MAX_PDF_BYTES))


async def pdf_page(request: web.Request, study: Study, data: bytes) -> web.StreamResponse:
    """Shows one page of a PDF. `?picture` serves that page's picture, and `?download` the whole file."""
    number, _ = page_of(request)
    if "download" in request.query:
        return await download(request, "document.pdf", "application/pdf", [data])
    page = await asyncio.to_thread(pdf.read_page, data, number, draw="picture" in request.query)
    if page.picture:
        return web.Response(body=page.picture, content_type="image/webp")
    return pages.render(request, "pdf.html", study=study, number=number, page=page)


async def as_file(request: web.Request) -> web.StreamResponse:
    _, instance = await instance_of(request, "retrieve")
    await require_held(request, [instance])

    def pieces() -> Iterator[bytes]:
        with retrieve.opened(
            local_node_of(request).archive, instance, original="original" in request.query
        ) as opened:
            yield from opened.file()

    return await download(request, f"{instance.digest[:16]}.dcm", "application/dicom", pieces())


async def tags(request: web.Request) -> web.Response:
    study, instance = await instance_of(request)
    wanted, (page, _) = fold(request.query.get("q", "")).strip(), page_of(request)

    def listed(archive: Archive) -> list[Tag]:
        (header,) = retrieve.headers(archive, [instance])
        (original,) = retrieve.headers(archive, [instance], original=True)
        found = _tags(header, original, private_names(local_node_of(request).folder), 0)
        return [
            tag
            for tag in found
            if wanted in fold(f"{tag.tag} {tag.tag.replace(',', '')} {tag.name} {tag.value}")
        ]

    found, all_series = await in_archive(
        request, lambda archive: (listed(archive), series_of(archive, study))
    )
    start = (page - 1) * TAGS_PER_PAGE
    return pages.render(
        request,
        "tags.html",
        study=study,
        instance=instance,
        all_series=all_series,
        tags=found[start : start + TAGS_PER_PAGE],
        page=page,
        more=len(found) > start + TAGS_PER_PAGE,
    )


def _tags(item: Json, original: Json, private: PrivateNames, depth: int) -> Iterator[Tag]:
    named = names_in(item, private)
    for tag, attribute in sorted(item.items()):
        key = named.get(tag) or key_of(tag)
        row = Tag(depth, f"{tag[:4]},{tag[4:]}", "" if key.name == tag else key.name, attribute["vr"], "")
        if attribute["vr"] == "SQ" and "BulkDataURI" not in attribute:
            yield row
            for number, child in enumerate(attribute.get("Value", ()), 1):
                yield Tag(depth + 1, f"#{number}", "", "", "")
                yield from _tags(child, child, private, depth + 1)
            continue
        value = values.plain_value(attribute, key.vr)
        is_binary = value is None and not attribute.keys().isdisjoint(("BulkDataURI", "InlineBinary"))
        before = None if original.get(tag) == attribute else text_of(original, tag)
        yield row._replace(value=None if is_binary else cell_text(value), original=before)
