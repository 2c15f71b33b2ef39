"""What the pages about studies have in common: finding the one in the address, and a row of a list."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from aiohttp import web

from edgenode.archive import reports, retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.whereabouts import Whereabouts, whereabouts
from edgenode.index.studies import Study
from edgenode.model.errors import NotFound
from edgenode.web.console import pages
from edgenode.web.context import audited, site_of

T = TypeVar("T")

PAGE_ROWS = 25


@dataclass(frozen=True)
class Row:
    study: Study
    where: Whereabouts
    reported: bool


def row_of(archive: Archive, study: Study) -> Row:
    return Row(study, whereabouts(archive, study), reports.is_reported(archive, study))


def rows_of(archive: Archive, keys: Iterable[str]) -> list[Row]:
    return [row_of(archive, study) for study in map(archive.study, keys) if study and study.known]


def page_of(request: web.Request) -> tuple[int, int]:
    """The number of the page that is asked for, from 1, and the rows before it."""
    page = max(1, pages.whole_number(request.query, "page", 1))
    return page, (page - 1) * PAGE_ROWS


async def in_archive(request: web.Request, work: Callable[[Archive], T]) -> T:
    return await asyncio.to_thread(lambda: work(site_of(request).archive))


async def study_of(request: web.Request, action: str = "") -> Study:
    """The study in the address. With an `action`, the caller's access to it is audited."""
    study = await in_archive(request, lambda archive: archive.study(request.match_info["study"]))
    if study is None or not study.known:
        raise NotFound("This node has no such study. It may have been retracted, or moved to another reader.")
    if action:
        await audited(request, action, [study.key])
    return study


async def instance_of(request: web.Request, action: str = "view") -> tuple[Study, retrieve.Instance]:
    study, digest = await study_of(request, action), request.match_info["digest"]
    return study, await in_archive(request, lambda archive: retrieve.by_digest(archive, study.key, digest))


def to_study(request: web.Request, study: Study, notice: str = "", *parts: str) -> web.Response:
    return pages.redirect(request, pages.link("/studies", study.key, *parts), notice)
