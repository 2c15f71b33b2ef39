"""The radiologist's worklist, and claiming, releasing, declining and assigning its cases."""

from dataclasses import replace
from typing import Any, get_args

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.clinical import cases, inbox
from edgenode.index.queries.cases import Selection, Shelf
from edgenode.model.errors import BadCall, Refused
from edgenode.model.message import N_
from edgenode.runtime import audit
from edgenode.settings.cases import CaseSettings
from edgenode.web import readers
from edgenode.web.access import Permission
from edgenode.web.console import pages
from edgenode.web.console.reading import drafts
from edgenode.web.console.study.common import (
    MODALITIES,
    PAGE_ROWS,
    in_archive,
    page_of,
    row_of,
    study_of,
    to_study,
)
from edgenode.web.context import audited, caller_of, local_node_of, view_of

_MAX_URGENT = 100


def reader_of(request: web.Request) -> str:
    """The caller, as claims name a reader."""
    if not caller_of(request).is_person:
        raise Refused("Only a person who has signed in can do this.")
    return readers.reader_id(local_node_of(request), caller_of(request).name)


def selection_for(request: web.Request) -> Selection:
    """The cases that wait for the caller."""
    local, view = local_node_of(request), view_of(request)
    reader = readers.reader_id(local, caller_of(request).name)
    return inbox.with_targets(local, Selection(reader=reader, studies=view.mask if view else None))


def urgent_cases(request: web.Request) -> list[int] | None:
    """The ids by which a reader's page notices a new urgent case. None for those who do not read."""
    if not caller_of(request).may(Permission.REPORT):
        return None
    urgent = replace(selection_for(request), shelf="newest", only="urgent")
    return [row.study.id for row in local_node_of(request).archive.index.cases.worklist(urgent, _MAX_URGENT)]


def next_case(request: web.Request, after: str) -> str | None:
    """The key of the most pressing case that is the caller's or nobody's."""
    index, selection = local_node_of(request).archive.index, selection_for(request)
    own = [
        row
        for row in index.cases.worklist(replace(selection, shelf="mine"), PAGE_ROWS)
        if not row.case.questions
    ]
    free = index.cases.worklist(replace(selection, only="unclaimed"), 2)
    rows = [row for row in (*own, *free) if row.study.key != after]
    return min(rows, key=lambda row: not row.study.urgent).study.key if rows else None


async def page(request: web.Request) -> web.Response:
    local, caller, (number, offset) = local_node_of(request), caller_of(request), page_of(request)
    shelf: Shelf = next((one for one in get_args(Shelf) if one == request.query.get("show")), "waiting")
    site, modality, only = (request.query.get(name, "").strip() for name in ("site", "modality", "only"))

    def gather(archive: Archive) -> dict[str, Any]:
        archive.try_catch_up_index()
        everything = selection_for(request)
        selection = replace(everything, shelf=shelf, site=site, modality=modality, only=only)
        found = [row.study for row in archive.index.cases.worklist(selection, PAGE_ROWS + 1, offset)]
        return {
            "rows": [row_of(archive, study) for study in found[:PAGE_ROWS]],
            "more": len(found) > PAGE_ROWS,
            "selection": selection,
            "counts": archive.index.cases.count(everything),
            "own_count": archive.index.cases.count(replace(everything, shelf="mine")).cases,
            "urgent_cases": urgent_cases(request),
            "drafts": drafts.studies_with_drafts(local, caller.name),
            "opened": audit.viewed(local.private, caller.actor, [study.key for study in found]),
            "profile": readers.profile_of(local, caller.name),
        }

    await audited(request, "search", detail="worklist")
    values = await in_archive(request, gather)
    targets = local.config.get(CaseSettings)
    return pages.render(
        request, "reading.html", page=number, targets=targets, modalities=MODALITIES, **values
    )


async def claim(request: web.Request) -> web.Response:
    study, reader, name = await study_of(request), reader_of(request), caller_of(request).display_name
    take_over = "take_over" in await pages.form_of(request)
    await in_archive(
        request, lambda archive: cases.claim(archive, study.key, reader, name, take_over=take_over)
    )
    await audited(request, "claim", [study.key], "taken over" if take_over else "claimed")
    return to_study(request, study, "", "report")


async def release(request: web.Request) -> web.Response:
    study, reader = await study_of(request), reader_of(request)
    await in_archive(request, lambda archive: cases.release(archive, study.key, reader))
    await audited(request, "claim", [study.key], "released")
    return pages.redirect(request, "/reading", N_("The case is free for another reader."))


async def decline(request: web.Request) -> web.Response:
    study, reader = await study_of(request), reader_of(request)
    await in_archive(request, lambda archive: cases.decline(archive, study.key, reader))
    await audited(request, "claim", [study.key], "declined")
    return pages.redirect(request, "/reading", N_("The case is off your list."))


async def assign(request: web.Request) -> web.Response:
    study, account = await study_of(request), (await pages.form_of(request)).get("account", "")

    def give(archive: Archive) -> None:
        able = readers.able_to_read(local_node_of(request), *cases.get(archive, study.key))
        reader = next((one for one in able if one.account == account), None)
        if not reader:
            raise BadCall(
                "That radiologist is away, has declined this case, or may not see it. Choose another."
            )
        cases.claim(
            archive, study.key, reader.id, reader.name, by=caller_of(request).display_name, take_over=True
        )

    await in_archive(request, give)
    await audited(request, "claim", [study.key], f"given to {account}")
    return to_study(request, study, N_("The case is given to that radiologist."))
