"""The cohort builder: a form that chooses a project's studies, with a count that follows it."""

import asyncio

from aiohttp import web
from multidict import MultiMapping

from edgenode.deid.project import admin, cohorts, projects
from edgenode.deid.project.policy import Cohort
from edgenode.model.message import N_
from edgenode.web.console import pages
from edgenode.web.console.research.projects import to_project
from edgenode.web.console.study.common import actor_of
from edgenode.web.context import local_node_of


def _cohort(fields: MultiMapping[str]) -> Cohort:
    def chosen(name: str) -> frozenset[str]:
        return frozenset(fields.getall(name, []))

    def age(name: str) -> int | None:
        return pages.whole_number(fields, name) if fields.get(name) else None

    return Cohort(
        chosen("modalities"),
        chosen("body_parts"),
        chosen("sexes"),
        chosen("sites"),
        fields.get("first_month", "").strip(),
        fields.get("last_month", "").strip(),
        age("youngest"),
        age("oldest"),
    )


async def show(request: web.Request) -> web.Response:
    """Shows the saved cohort, or with `?trying` the one in the query."""
    local, name = local_node_of(request), request.match_info["project"]
    project = await asyncio.to_thread(projects.get, local, name)
    cohort = _cohort(request.query) if "trying" in request.query else project.policy.cohort
    census = await asyncio.to_thread(cohorts.census, local, name, cohort)
    return pages.render(
        request, "cohort.html", project=project, cohort=cohort, census=census, few=cohorts.FEW
    )


async def save(request: web.Request) -> web.Response:
    policy, name = {"cohort": _cohort(await pages.form_of(request))}, request.match_info["project"]
    await asyncio.to_thread(admin.change, local_node_of(request), name, policy=policy, by=actor_of(request))
    return to_project(request, N_("The project is changed."))
