"""Pages for research projects: counts, exports, settings, consent and re-identification."""

import asyncio
from collections.abc import Mapping
from typing import Any

import msgspec
from aiohttp import web

from edgenode.deid import profile
from edgenode.deid.project import admin, export, ledger, preview, projects, review
from edgenode.deid.project.policy import Policy
from edgenode.model.errors import BadCall, NotHeld
from edgenode.model.message import N_
from edgenode.web.access import Permission
from edgenode.web.console import pages
from edgenode.web.console.admin.links import selector_from, selector_text
from edgenode.web.console.downloads import download, zipped
from edgenode.web.console.research.release import members_of
from edgenode.web.console.study.common import PAGE_ROWS, actor_of, in_archive, rows_of
from edgenode.web.context import caller_of, local_node_of


def to_project(request: web.Request, notice: str) -> web.Response:
    return pages.redirect(request, pages.link("/research", request.match_info["project"]), notice)


def _rules(fields: Mapping[str, str]) -> dict[str, Any]:
    markers = frozenset(filter(None, map(str.strip, fields.get("markers", "").splitlines())))
    switches = {name: name in fields for name in ("auto_mask", "at_once", "sign_off", "enrolled_only")}
    return switches | {"markers": markers}


async def listing(request: web.Request) -> web.Response:
    local = local_node_of(request)

    def gather() -> dict[str, Any]:
        return {
            "projects": [
                (project, ledger.counts(local, project.name)) for project in projects.listing(local)
            ],
            "profiles": [profile.load(name) for name in profile.shipped()],
            "received": export.received(local),
            "policy": Policy(),
        }

    return pages.render(request, "research.html", default=profile.DEFAULT, **await asyncio.to_thread(gather))


async def show(request: web.Request) -> web.Response:
    local, name = local_node_of(request), request.match_info["project"]
    after = pages.whole_number(request.query, "after")

    def gather() -> dict[str, Any]:
        project, reviews = projects.get(local, name), caller_of(request).may(Permission.REVIEW)
        counts = ledger.counts(local, name)
        queue = review.queue(local, name, PAGE_ROWS + 1, after) if reviews else []
        return {
            "project": project,
            "cautions": projects.cautions(project),
            "selector": selector_text(project.selector or None),
            "counts": counts,
            "reasons": [(ledger.reason_of(local, text), n) for text, n in counts.reasons.items()],
            "queue": queue[:PAGE_ROWS],
            "more": len(queue) > PAGE_ROWS,
            "masks": review.masks(local, name) if reviews else [],
        }

    return pages.render(request, "project.html", **await asyncio.to_thread(gather))


async def copies(request: web.Request) -> web.StreamResponse:
    """Exports the copies of one of this node's projects, or without `?project` those it received."""
    name = request.query.get("project", "")
    selection = await asyncio.to_thread(export.select, local_node_of(request), name, by=actor_of(request))
    if "manifest" in request.query:
        return await download(request, export.MANIFEST, "text/csv; charset=utf-8", export.manifest(selection))
    if selection.awaited and "partial" not in request.query:
        raise NotHeld("Some copies have not arrived yet. Try again later, or export only what is here.")
    return await download(request, "research.zip", "application/zip", zipped(members_of(selection)))


async def create(request: web.Request) -> web.Response:
    return await _create(request, closed=False)


async def propose(request: web.Request) -> web.Response:
    """Creates a closed project, which a coordinator prepares and an administrator opens."""
    return await _create(request, closed=True)


async def _create(request: web.Request, *, closed: bool) -> web.Response:
    fields = await pages.form_of(request)
    chosen = profile.load(fields.get("profile", profile.DEFAULT))
    chosen = msgspec.structs.replace(chosen, exclude_heads="exclude_heads" in fields)
    # A filter can name a patient, so only an administrator writes one.
    name, selector = fields.get("name", "").strip(), None if closed else selector_from(fields)
    await asyncio.to_thread(
        projects.create,
        local_node_of(request),
        name,
        selector,
        chosen,
        policy=Policy(**_rules(fields)),
        closed=closed,
        by=actor_of(request),
    )
    notice = N_("The project is proposed.") if closed else N_("The project is started.")
    return pages.redirect(request, pages.link("/research", name), notice)


async def open_(request: web.Request) -> web.Response:
    name = request.match_info["project"]
    await asyncio.to_thread(admin.change, local_node_of(request), name, closed=False, by=actor_of(request))
    return to_project(request, N_("The project is started."))


async def require(request: web.Request) -> web.Response:
    """Turns on sign-off or enrolment. Either only releases less, so it needs no administrator."""
    name, policy = request.match_info["project"], {request.match_info["rule"]: True}
    if not policy.keys() <= {"sign_off", "enrolled_only"}:
        raise web.HTTPNotFound
    await asyncio.to_thread(admin.change, local_node_of(request), name, policy=policy, by=actor_of(request))
    return to_project(request, N_("The project is changed."))


async def change(request: web.Request) -> web.Response:
    fields, name = await pages.form_of(request), request.match_info["project"]
    selector, closed = selector_from(fields) or {}, "closed" in fields
    await asyncio.to_thread(
        admin.change, local_node_of(request), name, selector=selector, closed=closed, by=actor_of(request)
    )
    return to_project(request, N_("The project is changed."))


async def set_policy(request: web.Request) -> web.Response:
    policy, name = _rules(await pages.form_of(request)), request.match_info["project"]
    await asyncio.to_thread(admin.change, local_node_of(request), name, policy=policy, by=actor_of(request))
    return to_project(request, N_("The project is changed."))


async def before_and_after(request: web.Request) -> web.Response:
    name = request.match_info["project"]
    sample = await asyncio.to_thread(preview.preview, local_node_of(request), name, by=actor_of(request))
    return pages.render(request, "preview.html", name=name, sample=sample)


async def set_consent(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    opted_out = "opt_in" not in fields
    outcome = await asyncio.to_thread(
        admin.set_consent,
        local_node_of(request),
        fields.get("patient", ""),
        opted_out=opted_out,
        by=actor_of(request),
    )
    if outcome.still_out:
        raise BadCall("The patient is still opted out, by a choice that was recorded at another site.")
    if not outcome.studies:
        return pages.redirect(
            request, "/research", N_("The choice is recorded, but no study here has that ID. Check it.")
        )
    notice = N_("The patient's copies are withdrawn.") if opted_out else N_("The patient takes part again.")
    return pages.redirect(request, "/research", notice)


async def reidentify(request: web.Request) -> web.Response:
    fields, name = await pages.form_of(request), request.match_info["project"]
    pseudonym, reason = fields.get("pseudonym", ""), fields.get("reason", "")
    found = await asyncio.to_thread(
        admin.reidentify, local_node_of(request), name, pseudonym, reason, by=actor_of(request)
    )
    rows = await in_archive(request, lambda archive: rows_of(archive, (study.key for study in found)))
    return pages.render(request, "reidentified.html", name=name, pseudonym=pseudonym, rows=rows)
