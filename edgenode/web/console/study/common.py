"""Helpers for the pages about studies: finding the study in the address, paging, and the rows of lists."""

import asyncio
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from aiohttp import web

from edgenode.archive import reading_copies, retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.replication_status import ReplicationStatus, replication_status
from edgenode.clinical import order_matching
from edgenode.clinical.common import Actor
from edgenode.index.studies import Study
from edgenode.model.case import Case
from edgenode.model.errors import NotFound
from edgenode.web.console import pages
from edgenode.web.context import NO_SUCH_STUDY, audited, caller_of, local_node_of

T = TypeVar("T")

PAGE_ROWS = 25
MODALITIES = ("CR", "CT", "DX", "ECG", "MG", "MR", "NM", "OT", "PT", "RF", "US", "XA")
_MAX_WORDS = 8


@dataclass(frozen=True)
class Row:
    """A study in a list, with its status."""

    study: Study
    where: ReplicationStatus
    case: Case

    @property
    def reported(self) -> bool:
        return bool(self.case.reports)


def row_of(archive: Archive, study: Study) -> Row:
    return Row(
        study, replication_status(archive, study), archive.index.cases.get(study) or Case(needed=False)
    )


def rows_of(archive: Archive, keys: Iterable[str]) -> list[Row]:
    return [row_of(archive, study) for study in map(archive.study, keys) if study and study.known]


def page_of(request: web.Request) -> tuple[int, int]:
    """Returns the requested page number, from 1, and the number of rows before that page."""
    page = max(1, pages.whole_number(request.query, "page", 1))
    return page, (page - 1) * PAGE_ROWS


async def in_archive(request: web.Request, work: Callable[[Archive], T]) -> T:
    """Runs blocking work on the archive in a thread."""
    return await asyncio.to_thread(lambda: work(local_node_of(request).archive))


async def study_of(request: web.Request, action: str = "", *, ordered: bool = False) -> Study:
    """Returns the study in the address. With an `action`, the access is audited.

    With `ordered`, a study that has only an order is returned too, with the order's attributes.
    """

    def find_study(archive: Archive) -> Study:
        study = archive.study(request.match_info["study"])
        if study and study.known:
            return study
        if study and ordered and (order := order_matching.order_of(archive, study)):
            return replace(study, original=dict(order.attributes))
        raise NotFound(NO_SUCH_STUDY)

    study = await in_archive(request, find_study)
    if action:
        await audited(request, action, [study.key])
    return study


async def instance_of(request: web.Request, action: str = "view") -> tuple[Study, retrieve.Instance]:
    study, digest = await study_of(request, action), request.match_info["digest"]
    instance = await in_archive(request, lambda archive: reading_copies.by_digest(archive, study.key, digest))
    if instance.copy_ratio:
        await asyncio.to_thread(reading_copies.record_shown, local_node_of(request), [instance])
    return study, instance


def to_study(request: web.Request, study: Study, notice: str = "", *parts: str) -> web.Response:
    return pages.redirect(request, pages.link("/studies", study.key, *parts), notice)


def actor_of(request: web.Request) -> Actor:
    return Actor(caller_of(request).actor, "console")


def as_words(text: str) -> str:
    """Turns typed text into a search for words that start with it. Nothing in it is read as an operator."""
    words = [word for word in re.split(r"""[\s"“”„«»*?^,]+""", text[:200]) if re.search(r"[^\W_]", word)]
    # A date or a UID is matched whole.
    whole = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
    return " ".join(f'"{word}"' if whole.fullmatch(word) else f'"{word}*"' for word in words[:_MAX_WORDS])


def date_range(fields: Mapping[str, str]) -> str:
    """The fields `from` and `to` as a DICOM range."""
    days = "-".join(fields.get(name, "").replace("-", "") for name in ("from", "to"))
    return "" if days == "-" else days
