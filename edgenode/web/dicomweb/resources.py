"""Finds the instances that a DICOMweb path names, and builds their addresses."""

import asyncio
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

from aiohttp import web

from edgenode.archive import reading_copies, retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.retrieve import Instance
from edgenode.clinical import issuers
from edgenode.model.documents import uid_of
from edgenode.model.errors import BadCall, NotFound
from edgenode.settings.cases import CaseSettings
from edgenode.web.context import WARNING, audited, base_url, local_node_of, visible_to

ROOT = "/dicom-web"
_LOSSY = "Lossy reading copies (JPEG 2000, {ratio:g}:1) stand in for images that have yet to arrive."
_PLAIN_UID = re.compile(r"[0-9][0-9.]*")
_FRAME_LIST = re.compile(r"[1-9][0-9]{0,8}(,[1-9][0-9]{0,8})*")
# A viewer asks for a hundred absent frames at once. Their wait must not take the threads that sync needs.
_WAITERS = ThreadPoolExecutor(8, "waiting")


def archive_of(request: web.Request) -> Archive:
    return local_node_of(request).archive


def root_of(request: web.Request) -> str:
    return base_url(request) + ROOT


def address(root: str, *uids: str) -> str:
    """Returns the URL of a study, or with more UIDs of a series or an instance."""
    for level, uid in zip(("studies", "series", "instances"), uids, strict=False):
        root += f"/{level}/{uid if _PLAIN_UID.fullmatch(uid) else quote(uid, safe='')}"
    return root


def address_of(root: str, instance: Instance) -> str:
    return address(root, uid_of(instance.study), instance.series_uid, instance.sop_uid)


async def instances_at(
    request: web.Request, action: str, uids: Mapping[str, str] | None = None
) -> list[Instance]:
    """Returns the instances that the path names, and audits the access. `uids` replaces the path's UIDs."""
    uids = uids or request.match_info
    archive, names = archive_of(request), (uids["study"], uids.get("series"), uids.get("instance"))
    found = await asyncio.to_thread(retrieve.by_uid, archive, *names, visible_to(request))
    is_asked = request.query.get("issuer", "").lower() == "true"
    if is_asked or local_node_of(request).config.get(CaseSettings).add_issuer:
        found = await asyncio.to_thread(issuers.with_issuer, archive, found)
    if not found:
        raise NotFound("This node has no such study, series or instance. Check the UIDs.")
    await audited(request, action, studies={instance.study for instance in found})
    if not (wants_original(request) or all(instance.held for instance in found)):
        found = await asyncio.to_thread(reading_copies.for_reading, archive, found)
    if ratio := max(instance.copy_ratio for instance in found):
        await asyncio.to_thread(reading_copies.record_shown, local_node_of(request), found)
        request[WARNING] = _LOSSY.format(ratio=ratio)
    return found


async def require_held(request: web.Request, instances: list[Instance]) -> None:
    if not all(instance.held for instance in instances):
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(_WAITERS, retrieve.require_held, archive_of(request), instances)


def frame_indexes(numbers: str) -> list[int]:
    if not _FRAME_LIST.fullmatch(numbers):
        raise BadCall("Frames are numbers from 1, separated by commas.")
    return [int(number) - 1 for number in numbers.split(",")]


def whole_number(request: web.Request, name: str, low: int, high: int) -> int | None:
    text = request.query.get(name, "")
    if not text:
        return None
    if not (re.fullmatch(r"[0-9]{1,18}", text) and low <= int(text) <= high):
        raise BadCall("`{name}` is a whole number from {low} to {high}.", name=name, low=low, high=high)
    return int(text)


def wants_original(request: web.Request) -> bool:
    return request.query.get("original", "").lower() == "true"
