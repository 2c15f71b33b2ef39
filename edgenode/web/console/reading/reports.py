"""Writing, signing, amending and confirming a report, beside the images."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import msgspec
from aiohttp import web

from edgenode.archive import reading_copies
from edgenode.archive.archive import Archive
from edgenode.clinical import cases, key_images, order_matching, priors, reports
from edgenode.dicom import marks
from edgenode.dicom.structured_report import SECTIONS, Signature
from edgenode.index.studies import Study
from edgenode.model.case import identity_of
from edgenode.model.errors import BadCall
from edgenode.model.message import N_
from edgenode.settings.cases import CaseSettings
from edgenode.web import readers
from edgenode.web.console import pages
from edgenode.web.console.language import LANGUAGES
from edgenode.web.console.reading import drafts, templates, worklist
from edgenode.web.console.reading.viewer import viewer_values
from edgenode.web.console.study import attachments
from edgenode.web.console.study.common import in_archive, study_of, to_study
from edgenode.web.context import audited, caller_of, local_node_of, may_see, visible_to

_PRIORS_SHOWN = 10


async def editor(request: web.Request) -> web.Response:
    local, caller, key = local_node_of(request), caller_of(request), (await study_of(request, "view")).key

    def gather(archive: Archive) -> dict[str, Any]:
        study = cases.get(archive, key).study
        shown = viewer_values(request, study)
        standing = [report for report in reports.reports_of(archive, study) if not report.replaced]
        wished = [report for report in standing if report.instance.digest == request.query.get("amend")]
        amended, reason = next(iter(wished or standing), None), order_matching.reason_for(archive, study)
        draft, identity = drafts.load(local, caller.name, key), identity_of(study.attributes)
        others = [one for one in priors.others_of(local, study) if may_see(request, one.key)]
        return {
            **shown,
            "reader": worklist.reader_of(request),
            "items": attachments.items_of(archive, study, visible_to(request)),
            "reason": reason,
            "priors": [(one, reports.reports_of(archive, one)[:1]) for one in others[:_PRIORS_SHOWN]],
            "standing": standing,
            "amended": amended,
            "texts": (_to_amend(archive, key, amended) if amended else {"history": reason}) | draft,
            "is_draft_of_another": draft.get("patient", identity) != identity,
            "templates": templates.templates_of(request),
            "urgent_cases": worklist.urgent_cases(request),
        }

    values = await in_archive(request, gather)
    return pages.render(request, "editor.html", may_work=True, limit=reports.MAX_SECTION_CHARS, **values)


def _to_amend(archive: Archive, key: str, report: reports.Report) -> dict[str, str]:
    signed = key_images.marks_of(archive, key, report.header)
    return {
        **report.sections,
        "amendment": "",
        "marks": msgspec.json.encode(signed).decode() if signed else "",
    }


async def _save(request: web.Request, study: Study) -> dict[str, str]:
    """Keeps what the form holds as the caller's draft, and returns it as a report's sections."""
    worklist.reader_of(request)
    fields = await pages.form_of(request)
    sections = {name: fields.get(name, "").replace("\r\n", "\n") for name in SECTIONS}
    sections["critical"] = sections["critical"] and pages.translate(request, reports.CRITICAL_TEXT)
    patient = fields.get("shown", "").partition(".")[0] or identity_of(study.attributes)
    draft = sections | {"marks": fields.get("marks", "")}
    draft = draft | {"patient": patient} if any(map(str.strip, draft.values())) else {}
    await asyncio.to_thread(drafts.save, local_node_of(request), caller_of(request).name, study.key, draft)
    return sections


async def save_draft(request: web.Request) -> web.Response:
    study = await study_of(request)
    await _save(request, study)
    await in_archive(request, lambda archive: _keep_claim(request, archive, study))
    if pages.from_script(request):
        return web.Response(status=204)
    return to_study(request, study, N_("The draft is saved."), "report")


def _keep_claim(request: web.Request, archive: Archive, study: Study) -> None:
    """Work on a report claims its case, and renews the claim well before it would expire."""
    reader, minutes = (
        worklist.reader_of(request),
        local_node_of(request).config.get(CaseSettings).claim_minutes,
    )
    now = datetime.now(UTC)
    fresh, latest = (f"{moment:%Y-%m-%dT%H:%M:%SZ}" for moment in (now - timedelta(minutes=minutes / 3), now))
    claims = cases.get(archive, study.key).case.claims
    if not any(claim.reader == reader and fresh <= claim.at <= latest for claim in claims):
        with suppress(BadCall):  # It is another's, or is reported. The page says so.
            cases.claim(archive, study.key, reader, caller_of(request).display_name)


async def sign(request: web.Request) -> web.Response:
    local, caller, language = local_node_of(request), caller_of(request), pages.language_of(request)
    study, fields = await study_of(request), await pages.form_of(request)
    sections, replaces = await _save(request, study), fields.get("replaces", "")

    def store(archive: Archive) -> str:
        now, registration = datetime.now().astimezone(), readers.profile_of(local, caller.name).registration
        signature = Signature(
            caller.display_name, local.name, now, (language, LANGUAGES[language]), registration
        )
        noted = reading_copies.with_notice(local, study.key, sections, partial(pages.translate, request))
        drawn = marks.parse(fields.get("marks", ""))
        return reports.sign(archive, study.key, noted, signature, replaces, fields.get("shown"), drawn)

    digest = await in_archive(request, store)
    await audited(request, "report", [study.key], "amended" if replaces else "signed")
    await asyncio.to_thread(drafts.discard, local, caller.name, study.key)
    notice = N_("The report is signed. It travels ahead of any images.")
    if "next" not in fields:
        return to_study(request, study, notice, "instances", digest)
    return await _to_next(request, study, notice)


async def confirm(request: web.Request) -> web.Response:
    study, shown = await study_of(request), (await pages.form_of(request)).get("shown")
    worklist.reader_of(request)
    await in_archive(
        request, lambda archive: reports.confirm(archive, study.key, caller_of(request).display_name, shown)
    )
    await audited(request, "report", [study.key], "confirmed")
    await asyncio.to_thread(drafts.discard, local_node_of(request), caller_of(request).name, study.key)
    return pages.redirect(request, "/reading", N_("The report stands."))


async def _to_next(request: web.Request, study: Study, notice: str) -> web.Response:
    following = await asyncio.to_thread(worklist.next_case, request, study.key)
    return pages.redirect(
        request, pages.link("/studies", following, "report") if following else "/reading", notice
    )
