"""Correcting and merging patients, and retracting and restoring studies."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

from aiohttp import web

from edgenode.archive import legal_holds
from edgenode.archive.archive import Archive
from edgenode.archive.find import Query, find
from edgenode.clinical import common, corrections, priors, retractions
from edgenode.model.message import N_
from edgenode.settings.retraction import RetractionSettings
from edgenode.web.console import pages
from edgenode.web.console.study.common import (
    PAGE_ROWS,
    actor_of,
    as_words,
    in_archive,
    page_of,
    rows_of,
    study_of,
    to_study,
)
from edgenode.web.context import audited, local_node_of

LABELS = {
    "PatientName": N_("Name"),
    "PatientID": N_("Patient ID"),
    "IssuerOfPatientID": N_("Issuer of the ID"),
    "PatientBirthDate": N_("Born"),
    "PatientSex": N_("Sex"),
    "ReferringPhysicianName": N_("Referring physician"),
    "AccessionNumber": N_("Accession number"),
    "StudyDescription": N_("Description"),
}
_NAMES = ("PatientName", "ReferringPhysicianName")
_CANDIDATES = 10
_MAX_FLAGGED = 100


async def listing(request: web.Request) -> web.Response:
    page, offset = page_of(request)

    def gather(archive: Archive) -> dict[str, Any]:
        history, retracted = corrections.history(archive), retractions.retracted(local_node_of(request))
        changes = history[offset : offset + PAGE_ROWS]
        keys = {change.study for change in changes} | {one.study for one in retracted}
        return {
            "changes": changes,
            "more": len(history) > offset + PAGE_ROWS,
            "retracted": retracted,
            "studies": {key: common.get_study(archive, key) for key in keys},
            "flagged": rows_of(archive, archive.index.studies.flagged_keys(_MAX_FLAGGED)),
        }

    await audited(request, "search", detail="corrections")
    return pages.render(
        request, "corrections.html", page=page, labels=LABELS, **await in_archive(request, gather)
    )


async def form(request: web.Request) -> web.Response:
    study, words = await study_of(request, "view"), as_words(request.query.get("into", ""))

    def gather(archive: Archive) -> dict[str, Any]:
        same = common.studies_of_patient(archive, study.key)
        hits = find(archive, Query("patient", search=words, limit=_CANDIDATES)) if words else []
        return {
            "changeable": common.can_change(archive, study),
            "changes": corrections.history(archive, study.key),
            "study_count": len(same),
            "is_under_hold": bool(legal_holds.of_study(archive, study.key)),
            "linked": priors.linked_to(local_node_of(request), study),
            "candidates": rows_of(archive, (hit.study for hit in hits if hit.study not in same)),
        }

    grace = local_node_of(request).config.get(RetractionSettings).grace_days
    values = await in_archive(request, gather)
    return pages.render(
        request,
        "correct.html",
        study=study,
        shown=_as_shown(study.attributes),
        labels=LABELS,
        grace=grace,
        **values,
    )


def _as_shown(attributes: Mapping[str, str]) -> dict[str, str]:
    """Returns the form's initial values.

    A malformed one shows as empty, and is kept unless the user fills it in.
    """
    shown = {keyword: "".join(attributes.get(keyword, "").splitlines()) for keyword in corrections.KEYWORDS}
    born, shown["PatientBirthDate"] = shown["PatientBirthDate"], ""
    with suppress(ValueError):
        shown["PatientBirthDate"] = datetime.strptime(born, "%Y%m%d").date().isoformat()
    return shown | {"PatientSex": shown["PatientSex"] if shown["PatientSex"] in ("F", "M", "O") else ""}


async def correct(request: web.Request) -> web.Response:
    """Saves the fields that differ from their hidden `was.` copy, so an old form undoes nothing."""
    local, study, fields = local_node_of(request), await study_of(request), await pages.form_of(request)
    typed = {
        key: pages.name_from(fields, key) if key in _NAMES else fields[key]
        for key in corrections.KEYWORDS
        if key in fields
    }
    changes = {key: value for key, value in typed.items() if value != fields.get(f"was.{key}")}
    of_patient = {key: value for key, value in changes.items() if key in corrections.PATIENT_KEYWORDS}
    by, reason = actor_of(request), fields.get("reason", "")

    def apply(archive: Archive) -> None:
        everywhere = of_patient and "all_studies" in fields
        same = common.studies_of_patient(archive, study.key) if everywhere else []
        corrections.correct_each(local, dict.fromkeys(same, of_patient) | {study.key: changes}, by, reason)

    await in_archive(request, apply)
    return to_study(request, study, N_("It is corrected, here and wherever the study goes."), "corrections")


async def merge(request: web.Request) -> web.Response:
    study, fields = await study_of(request), await pages.form_of(request)
    into, reason = fields.get("into", ""), fields.get("reason", "")
    await asyncio.to_thread(
        corrections.merge, local_node_of(request), study.key, into, actor_of(request), reason
    )
    return to_study(request, study, N_("The two patients are merged."), "corrections")


async def undo(request: web.Request) -> web.Response:
    correction = (await pages.form_of(request)).get("correction", "")
    await asyncio.to_thread(corrections.undo, local_node_of(request), correction, actor_of(request))
    return pages.redirect(request, "/corrections", N_("The correction is undone."))


async def retract(request: web.Request) -> web.Response:
    study, reason = await study_of(request), (await pages.form_of(request)).get("reason", "")
    await asyncio.to_thread(retractions.retract, local_node_of(request), study.key, actor_of(request), reason)
    return pages.redirect(request, "/corrections", N_("The study is retracted."))


async def restore(request: web.Request) -> web.Response:
    key = request.match_info["study"]
    await asyncio.to_thread(retractions.restore, local_node_of(request), key, actor_of(request))
    return pages.redirect(request, pages.link("/studies", key), N_("The study is restored."))


async def erase(request: web.Request) -> web.Response:
    await asyncio.to_thread(
        retractions.erase, local_node_of(request), request.match_info["study"], actor_of(request)
    )
    return pages.redirect(
        request, "/corrections", N_("The study is erased here, and at each other node once it hears of it.")
    )
