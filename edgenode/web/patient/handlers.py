"""The pages of the patient's copy: for the staff who give it, and for whoever has a link and its PIN."""

import asyncio
import mimetypes
import time

import segno
from aiohttp import web

from edgenode.archive.cache import recall
from edgenode.index.studies import Study
from edgenode.model.errors import NotFound
from edgenode.model.message import N_
from edgenode.runtime import audit
from edgenode.settings.sharing import SharingSettings
from edgenode.web.console import pages, sign_in
from edgenode.web.console.downloads import download, zipped
from edgenode.web.console.reading.pictures import send_video
from edgenode.web.console.study.common import study_of, to_study
from edgenode.web.context import address_of, audited, base_url, caller_of, cookie_name, local_node_of
from edgenode.web.dicomweb import replies
from edgenode.web.dicomweb.resources import require_held
from edgenode.web.patient import shares
from edgenode.web.patient.copy import INDEX, REPORT, Copy, check_fit

ZIP = "images.zip"
_VISIT_SECONDS = 3600


async def _copy_of(request: web.Request, study: Study) -> Copy:
    return await asyncio.to_thread(Copy, local_node_of(request), study, pages.language_of(request))


async def _send_zip(request: web.Request, copy: Copy) -> web.StreamResponse:
    await require_held(request, copy.instances)
    return await download(request, ZIP, "application/zip", zipped(copy.members()))


async def page(request: web.Request) -> web.Response:
    local, study = local_node_of(request), await study_of(request, "view")
    check_fit(study)
    links = await asyncio.to_thread(shares.of_study, local, study.key)
    is_reported = bool(await asyncio.to_thread(local.archive.index.reports.times, study))
    values = {"links": links, "active": shares.OPEN, "sharing": local.config.get(SharingSettings)}
    return pages.render(request, "patient.html", study=study, is_reported=is_reported, **values)


async def as_zip(request: web.Request) -> web.StreamResponse:
    study = await study_of(request)
    copy = await _copy_of(request, study)
    await audited(request, "export", [study.key], "patient's copy")
    return await _send_zip(request, copy)


async def as_pdf(request: web.Request) -> web.StreamResponse:
    study = await study_of(request)
    copy = await _copy_of(request, study)
    if REPORT not in copy.sources:
        raise NotFound("This study has no report yet.")
    await require_held(request, copy.key_instances)
    await audited(request, "export", [study.key], "report as PDF")
    return await download(
        request, "report.pdf", "application/pdf", await asyncio.to_thread(copy.sources[REPORT])
    )


async def share(request: web.Request) -> web.Response:
    """Makes a link, and shows it once."""
    study, days = await study_of(request), pages.whole_number(await pages.form_of(request), "days")
    check_fit(study)
    number, secret, pin = await asyncio.to_thread(
        shares.create, local_node_of(request), study, days, caller_of(request).actor
    )
    await audited(request, "share", [study.key], f"link {number} made, for {days} days")
    address = f"{base_url(request)}/share/{secret}/"
    code = segno.make(address, error="m", micro=False).svg_inline(omitsize=True, light="#fff", svgclass="qr")
    is_local = address.split("/")[2].startswith(("127.", "localhost", "[::1]"))
    values = {"address": address, "code": code, "pin": pin, "expires": time.time() + days * 86400}
    return pages.render(request, "share_made.html", study=study, is_local=is_local, **values)


async def revoke(request: web.Request) -> web.Response:
    study, number = await study_of(request), pages.whole_number(await pages.form_of(request), "link")
    await asyncio.to_thread(shares.revoke, local_node_of(request), study.key, number)
    await audited(request, "share", [study.key], f"link {number} revoked")
    return to_study(request, study, N_("The link no longer works."), "copy")


async def _record(request: web.Request, share: shares.Share, action: str) -> None:
    private, actor = local_node_of(request).private, f"link:{share.id}"
    await asyncio.to_thread(
        audit.record, private, actor, action, "console", studies=[share.study], address=address_of(request)
    )


async def visit(request: web.Request) -> web.StreamResponse:
    """Asks for the PIN, and afterwards serves the copy's index page and its files."""
    secret, name = request.match_info["secret"], request.match_info["name"]
    share, study = await asyncio.to_thread(shares.find, local_node_of(request), secret)
    ticket = request.cookies.get(cookie_name(request, f"link-{share.id}"), "")
    if not share.admits(ticket):
        return sign_in.visitor_page(request, "share_pin.html", 200, tries=None)
    copy = await _copy_of(request, study)
    await _record(request, share, "export" if name == ZIP else "view")
    if name in ("", INDEX):
        await asyncio.to_thread(recall.request_study, local_node_of(request).archive, study.key)
        headers = {"Content-Security-Policy": pages.PAGE_POLICY}
        return web.Response(
            body=await asyncio.to_thread(copy.index, ZIP),
            content_type="text/html",
            charset="utf-8",
            headers=headers,
        )
    if name == ZIP:
        return await _send_zip(request, copy)
    if name not in copy.sources:
        raise web.HTTPNotFound()
    if name in copy.videos:
        return await send_video(request, copy.videos[name])

    def pieces() -> replies.Pieces:
        yield from copy.sources[name]()

    content_type = mimetypes.guess_type(name)[0] or "application/octet-stream"
    if name.endswith(".PDF"):
        return await download(request, "document.pdf", content_type, pieces())
    return await replies.stream(request, pieces(), {"Content-Type": content_type})


async def enter_pin(request: web.Request) -> web.Response:
    local, secret = local_node_of(request), request.match_info["secret"]
    share, _ = await asyncio.to_thread(shares.find, local, secret)
    ticket = shares.ticket_for(secret, (await pages.form_of(request)).get("pin", ""))
    is_right = await asyncio.to_thread(shares.try_ticket, local, share, ticket)
    await _record(request, share, "sign-in" if is_right else "sign-in-failed")
    if not is_right:
        return sign_in.visitor_page(
            request, "share_pin.html", 403, tries=shares.MAX_WRONG_PINS - share.wrong_pins - 1
        )
    response = pages.redirect(request, pages.link("/share", secret, ""))
    pages.set_cookie(request, response, f"link-{share.id}", ticket, max_age=_VISIT_SECONDS)
    return response
