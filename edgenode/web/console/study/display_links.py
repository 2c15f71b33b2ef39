"""Stable links that open a study by its numbers: IHE's Invoke Image Display (RAD-106)."""

from urllib.parse import urlencode

from aiohttp import web

from edgenode.archive.archive import Archive
from edgenode.index import directory
from edgenode.index.directory import Listed, Test
from edgenode.model import typed
from edgenode.model.case import handle_of
from edgenode.model.errors import BadCall, NotFound
from edgenode.web.console import pages
from edgenode.web.console.study.common import in_archive, row_of, to_study
from edgenode.web.context import audited, local_node_of, visible_to

PATH = "/IHEInvokeImageDisplay"
_MAX_VALUES, _MAX_STUDIES = 50, 200


def path_of(uid: str) -> str:
    return f"{PATH}?{urlencode({'requestType': 'STUDY', 'studyUID': uid})}"


async def show(request: web.Request) -> web.Response:
    """Opens the one study that a link names, or lists several. It never chooses between patients."""
    groups, keys = _tests(request), visible_to(request)
    limit = min(pages.whole_number(request.query, "mostRecentResults") or _MAX_STUDIES, _MAX_STUDIES)

    def look(archive: Archive) -> list[Listed]:
        archive.try_catch_up_index()
        found = archive.index.directory.find("all", *groups, keys=keys, limit=_MAX_STUDIES)
        # An order stands for the images that were linked to it.
        linked = [row.study.key for one in found for row in archive.index.cases.with_order(one.study.key)]
        answers = [("handle", handle_of(key)) for key in linked]
        found += archive.index.directory.find("images", answers, keys=keys)
        images = {one.study.key: one for one in found if one.study.known}
        return sorted(images.values(), key=_made, reverse=True) or found[:1]

    found = await in_archive(request, look)
    await audited(request, "search", detail="link")
    if not found:
        raise NotFound("This node has no study with that number. Its images may not have arrived yet.")
    if len({one.patient for one in found}) == 1:
        found = found[:limit]
    if len(found) == 1:
        return to_study(request, found[0].study)
    rows = await in_archive(request, lambda archive: [row_of(archive, one.study) for one in found])
    return pages.render(
        request, "linked_studies.html", rows=rows, patients=len({one.patient for one in found})
    )


def _made(entry: Listed) -> tuple[str, str, int]:
    facts = entry.study.attributes
    return typed.moment("DA", facts.get("StudyDate", "")), facts.get("StudyTime", ""), entry.study.id


def _tests(request: web.Request) -> list[list[Test]]:
    def listed(name: str) -> list[str]:
        return [one.strip() for one in request.query.get(name, "").split(",")[:_MAX_VALUES] if one.strip()]

    groups: list[list[Test]] = [
        [("uid", uid) for uid in listed("studyUID")],
        [test for number in listed("accessionNumber") for test in directory.numbered(number)],
    ]
    patient_id, _, issuer = request.query.get("patientID", "").strip().partition("^^^")
    if patient_id:
        groups.append([("patient_id", patient_id)])
        if issuer := issuer.partition("&")[0]:
            # Machines seldom record an issuer. This node's own studies are those of its record system.
            own = local_node_of(request).name
            groups[-1] = [("patient_id_and_issuer", patient_id, one) for one in (issuer, own)]
    if not any(groups):
        raise BadCall("The link must give an accessionNumber, a studyUID or a patientID.")
    groups.append([("modality", one.upper()) for one in listed("modalitiesInStudy")])
    first, last = (typed.day(request.query.get(name, "")[:10]) for name in ("lowerDateTime", "upperDateTime"))
    if first or last:
        groups.append([("day", str(first or "0"), str(last or "9999"))])
    return [group for group in groups if group]
