"""The home page: the patients for whom somebody here has something to do."""

from typing import Any

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.clinical import inbox, reports
from edgenode.index.queries.cases import CaseRow
from edgenode.sync import status
from edgenode.web.access import Permission
from edgenode.web.console import home, pages
from edgenode.web.console.reading import worklist
from edgenode.web.console.study import attachments
from edgenode.web.console.study.common import PAGE_ROWS, in_archive, page_of, row_of
from edgenode.web.context import audited, caller_of, local_node_of

_ROWS_OF_A_SECTION = 10
_WITH_REPORT = ("critical", "amended", "report", "outside_report")


async def page(request: web.Request) -> web.Response:
    """Shows the first cases of every section, or with `?show=` one section page by page."""
    local, caller, (number, offset) = local_node_of(request), caller_of(request), page_of(request)
    if caller.is_scoped:
        return pages.redirect(request, "/reading")
    if not caller.may(Permission.VIEW):
        return await home.page(request)
    only = request.query.get("show", "")

    def gather(archive: Archive) -> dict[str, Any]:
        found = (
            inbox.sections(local, PAGE_ROWS, offset) if only else inbox.sections(local, _ROWS_OF_A_SECTION)
        )
        return {
            "sections": [
                (name, [_item(archive, name, row) for row in rows], total)
                for name, rows, total in found
                if only in ("", name)
            ],
            "alarms": status.alarms(local),
            "fleet": home.fleet_counts(local),
            "parents": [link for link in status.links(local) if link.side == "parent" and not link.revoked],
            "to_read": archive.index.cases.count(worklist.selection_for(request)),
            "urgent_cases": worklist.urgent_cases(request),
        }

    await audited(request, "search", detail="inbox")
    values = await in_archive(request, gather)
    return pages.render(request, "inbox.html", only=only, page=number, last=offset + PAGE_ROWS, **values)


def _item(archive: Archive, section: str, row: CaseRow) -> dict[str, Any]:
    """A case, with the report or the question that it is listed for."""
    study, case = row
    unseen, asked = {one.digest for one in case.unseen}, {one.digest for one in case.questions}
    signed = reports.reports_of(archive, study) if section in _WITH_REPORT else []
    notes = attachments.items_of(archive, study, [study.key]) if section == "question" else []
    return {
        "row": row_of(archive, study),
        "reports": [report for report in signed if report.instance.digest in unseen],
        "questions": [item for item in notes if item.attachment.digest in asked],
    }
