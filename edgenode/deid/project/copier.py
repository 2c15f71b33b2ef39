"""Makes the copies that a project's ledger has queued, and stores them in the project's archive."""

import hashlib
import logging
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache
from itertools import islice

import msgspec

from edgenode.archive import ingest, retrieve
from edgenode.archive.blobs import digest_of
from edgenode.archive.cache import recall
from edgenode.archive.local_node import LocalNode
from edgenode.deid import instance, pseudonyms
from edgenode.deid.attributes import dates
from edgenode.deid.attributes.elements import number_at, text_at
from edgenode.deid.attributes.rules import tag_of
from edgenode.deid.instance import Recipe, Source, deidentify
from edgenode.deid.pixels import heads, masking, models, proposals, triage, writer
from edgenode.deid.pixels.writer import Box
from edgenode.deid.project import ledger, projects, subjects
from edgenode.deid.project.ledger import State
from edgenode.deid.project.projects import Project
from edgenode.deid.project.tables import locked, private
from edgenode.deid.withheld import Withheld
from edgenode.index.studies import Study
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDicom, Corrupt, NotFound, NotHeld, OutOfSpace, Unavailable
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.settings.cache import CacheSettings
from edgenode.storage.sqlite import Row

# How long the lock is held for copies, and so how long an opt-out or a review may wait.
BATCH_SECONDS = 0.5
_BATCH_ITEMS = 100
_FETCHES = 3
# One works while the others wait for the disk.
_THREADS = 3
_LABEL = ("Manufacturer", "ManufacturerModelName", "StationName")
# A new release of a device's software may lay its screen out differently.
_DEVICE = (*_LABEL, "DeviceSerialNumber", "SoftwareVersions", "SOPClassUID")

_TAKEN = tuple(map(tag_of, ("StudyDate", "SeriesDate", "AcquisitionDate", "ContentDate")))
_HEAD_STEP_MM = 30

log = logging.getLogger(__name__)


def step(local: LocalNode, name: str) -> bool:
    """Does one batch of a project's work, withdrawals first. Returns False when nothing was due."""
    with locked(local, name):
        project = projects.get(local, name)
        if ledger.scan_changes(local, project):
            return True
        ledger.retry(local, name, State.DELAYED, "due <= ?", date.today().isoformat())
        if models.available():
            ledger.retry(local, name, State.WITHHELD, "reason = ?", triage.NO_OCR)
        sql = "SELECT * FROM project_items WHERE project = ? AND state = ? ORDER BY id LIMIT ?"
        items = private(local).rows(sql, (name, State.QUEUED, _BATCH_ITEMS))
        _make_some(local, project, items)
    if not items:
        _fetch_absent(local, name)
    return bool(items)


def make_now(local: LocalNode, name: str, item_id: int) -> Message:
    """Makes one item's copy at once, so that a reviewer sees the outcome. Returns why it has none, if so."""
    ledger.catch_up(local, name)
    sql = "SELECT * FROM project_items WHERE project = ? AND id = ?"
    with locked(local, name):
        queued = private(local).rows(f"{sql} AND state = ?", (name, item_id, State.QUEUED))
        _make_some(local, projects.get(local, name), queued)
        item = private(local).one(sql, (name, item_id))
    if item and item["state"] in (State.RELEASED, State.UNSIGNED):
        return NO_MESSAGE
    if not item:
        return message("The project no longer covers it")
    return ledger.reason_of(local, item["reason"]) or message("It was refused")


def update(local: LocalNode, name: str) -> None:
    projects.get(local, name)
    while step(local, name):
        pass


@contextmanager
def opened(local: LocalNode, study: str, digest: str) -> Iterator[Source]:
    """Opens a clinical instance as it was received, after verifying its digest."""
    instance = retrieve.by_digest(local.archive, study, digest)
    documents = local.archive.catalog.get([instance.document])
    if not documents:
        raise NotFound("The instance has been erased.")
    body = documents[0].body
    sender = body.get("source")
    charset = str(sender.get("charset", "")) if isinstance(sender, dict) else ""
    with local.archive.open_object(study, digest) as stream:
        # A copy gets a digest of its own, which would hide damage that it inherited.
        if digest_of(stream) != digest:
            raise Corrupt("The stored instance is damaged. Run `edgenode check`.")
        yield Source(stream, instance.syntax, body["header"], charset)


def recipe_for(
    local: LocalNode, project: Project, study: Study, digest: str, source: Source
) -> Recipe | None:
    """Returns how to copy an instance, with its review and its device's mask; None if it was refused."""
    db, subject = private(local), subjects.subject_of(local, project, study)
    recipe = Recipe(
        project.profile,
        project.key,
        study.site,
        study.corrections,
        subjects.patient_of(project, study),
        subject=subject,
        trial_id=subjects.trial_id_of(local, project, subject) or "",
        auto_mask=project.policy.auto_mask,
        markers=project.policy.markers,
    )
    sql = "SELECT boxes FROM project_reviews WHERE project = ? AND digest = ?"
    review = db.one(sql, (project.name, digest))
    sql = "SELECT boxes FROM project_masks WHERE project = ? AND device = ?"
    rule = db.one(sql, (project.name, device_of(study, source)))
    if review and review["boxes"] is None:
        return None
    if not review and not rule:
        return recipe
    boxes = [box for row in (review, rule) if row for box in boxes_of(row["boxes"])]
    return replace(recipe, mask=boxes, approved=bool(review))


def boxes_of(encoded: str) -> list[Box]:
    return msgspec.json.decode(encoded, type=list[Box])


def device_of(study: Study, source: Source) -> str:
    """Returns a key that is equal for images that one mask fits, or "" if the object names no device."""
    tree = source.tree
    texts = [text_at(tree, tag_of(keyword)) for keyword in _DEVICE]
    size = [number_at(tree, tag_of(keyword)) for keyword in ("Rows", "Columns")]
    if not any(texts[: len(_LABEL)]) or not all(size):
        return ""
    facts = canonical.clean([study.site, texts, size, triage.review_reason(tree)])
    return hashlib.sha256(canonical.encode(facts)).hexdigest()[:16]


def propose(local: LocalNode, item: Row) -> list[Box]:
    """Returns boxes around an item's unsafe and doubtful text, and keeps them for the reviewer."""
    if not models.available():
        raise Unavailable(
            'Finding text needs the ocr extra. Run `pip install ".[ocr]"` in edgenode\'s source folder, '
            "or draw the masks."
        )
    project, boxes = projects.get(local, item["project"]), []
    with opened(local, item["study"], item["digest"]) as source:
        if image := source.image:
            _, identity = instance.identity_in(source, Recipe(project.profile, project.key, ""))
            found = masking.search(image, source.tree, (), identity, project.policy.markers)
            boxes = proposals.widened(writer.picture(image, 0), found.masks + found.doubts)[
                : writer.MAX_BOXES
            ]
    _save_proposal(local, item, boxes)
    return boxes


def propose_next(local: LocalNode, name: str) -> bool:
    """Reads one withheld image, unless one from the same device has its proposal. False if none is left."""
    item = private(local).one(
        """SELECT * FROM project_items WHERE project = ?1 AND state = ?2 AND reviewable AND proposed IS NULL
           AND reason != ?3 AND device NOT IN (
               SELECT device FROM project_items WHERE project = ?1 AND state = ?2 AND proposed IS NOT NULL)
           LIMIT 1""",
        (name, State.WITHHELD, triage.HEAD),
    )
    if not item or not models.available():
        return False
    try:
        propose(local, item)
    except (BadDicom, Corrupt, NotFound, NotHeld):
        _save_proposal(local, item, [])
    return True


def _fetch_absent(local: LocalNode, name: str) -> None:
    """Asks for studies that will not come by themselves, a few at a time, to leave the link to patients."""
    lazy = local.config.get(CacheSettings).fetch == "on-demand"
    sql = "SELECT DISTINCT study FROM project_items WHERE project = ? AND state = ?"
    objects = local.archive.index.objects
    absent = (row[0] for row in private(local).rows(sql, (name, State.ABSENT)))
    wanted = (key for key in absent if lazy or any(one.evicted for one in objects.absent(key)))
    for key in islice(wanted, _FETCHES):
        recall.request_study(local.archive, key)


def _save_proposal(local: LocalNode, item: Row, boxes: list[Box]) -> None:
    sql = "UPDATE project_items SET proposed = ? WHERE id = ?"
    private(local).execute(sql, (canonical.encode(boxes).decode(), item["id"]))


def _make_some(local: LocalNode, project: Project, items: list[Row]) -> None:
    deadline, outcomes = time.monotonic() + BATCH_SECONDS, []

    def make(item: Row) -> None:
        if item is items[0] or time.monotonic() < deadline:
            outcomes.append(_outcome(local, project, item))

    try:
        with ThreadPoolExecutor(_THREADS, "deid") as pool:
            list(pool.map(make, items))
    finally:
        if outcomes:
            with private(local).write() as db:
                db.executemany(
                    """UPDATE project_items
                       SET (state, reason, reviewable, copy, device, looks, found, due, checked)
                       = (:state, :reason, :reviewable, :copy, :device, :looks, :found, :due, :checked)
                       WHERE id = :id""",
                    outcomes,
                )
            ledger.prune(local, project.name, sorted({outcome["copy_study"] for outcome in outcomes}))


def _outcome(local: LocalNode, project: Project, item: Row) -> Json:
    """The item's new row."""
    row = dict(item) | {
        "state": State.WITHHELD,
        "reason": "",
        "reviewable": False,
        "copy": None,
        "found": None,
    }
    try:
        study = local.archive.study(item["study"])
        if study is None:
            raise NotFound("The study has left this node.")
        with opened(local, study.key, item["digest"]) as source:
            row |= {"device": device_of(study, source), "looks": _summary(source)}
            recipe = recipe_for(local, project, study, item["digest"], source)
            if recipe is None:
                return row | {"state": State.REFUSED}
            return row | _make(local, project, item, source, recipe)
    except Withheld as withheld:
        return row | {
            "reason": ledger.save_reason(local, withheld.message),
            "reviewable": withheld.reviewable,
        }
    except BadDicom as error:
        return row | {"reason": ledger.save_reason(local, error.message)}
    except (NotHeld, NotFound, Corrupt):
        return row | {"state": State.ABSENT, "reason": ledger.ABSENT, "copy": item["copy"]}
    except (OutOfSpace, Unavailable, OSError):
        raise
    except Exception as error:
        # One strange object must not halt the project. The error's text may quote it, so that is not logged.
        log.error("Item %d of project %s is withheld: %s", item["id"], project.name, type(error).__name__)
        reason = message("De-identifying it failed with {error}", error=type(error).__name__)
        return row | {"reason": ledger.save_reason(local, reason)}


def _make(local: LocalNode, project: Project, item: Row, source: Source, recipe: Recipe) -> Json:
    """Makes and stores one copy, unless it has to wait. Returns the changes to its item."""
    if not item["copy"] and (due := _due_day(project, item, source, recipe)):
        return {"state": State.DELAYED, "due": due}
    sql = "SELECT 1 FROM project_held_back WHERE project = ? AND digest = ?"
    if not recipe.approved and private(local).one(sql, (project.name, item["digest"])):
        raise Withheld(ledger.HELD_BACK, reviewable=True)
    if project.profile.exclude_heads and not recipe.approved and shows_head(local, item["study"], source):
        raise Withheld(triage.HEAD, reviewable=True)
    is_checked = item["found"] and item["checked"] == ledger.CHECKS_VERSION
    copy = deidentify(source, replace(recipe, found=boxes_of(item["found"])) if is_checked else recipe)
    passed = {"found": canonical.encode(copy.found).decode(), "checked": ledger.CHECKS_VERSION}
    if project.policy.sign_off and not (item["signed"] or item["copy"]):
        for _piece in copy.pieces:  # The pixel data is checked as it is written.
            pass
        return passed | {"state": State.UNSIGNED}
    # Research must not take the space that is kept for clinical images.
    local.archive.ensure_space()
    into = ingest.Source("project", study=item["copy_study"])
    with ingest.intake(local.archive_for(project.name), copy.syntax, into) as incoming:
        for piece in copy.pieces:
            incoming.write(piece)
        return passed | {"state": State.RELEASED, "copy": incoming.finish().digest}


def _due_day(project: Project, item: Row, source: Source, recipe: Recipe) -> str:
    """Returns the day until which a recent scan must wait, or "". A future date counts as today."""
    today = date.today()
    taken = max(filter(None, (dates.read(text_at(source.tree, tag)) for tag in _TAKEN)), default=None)
    if project.policy.at_once or "full-dates" in project.profile.options or not (taken and recipe.subject):
        return ""
    due = min(taken, today) + timedelta(pseudonyms.delay_days(project.key, recipe.subject))
    day = min(due.isoformat(), item["due"] or "9")
    return day if day > today.isoformat() else ""


def shows_head(local: LocalNode, key: str, source: Source) -> bool:
    """Whether an object, or any part of its series, may show the head. A face spans many slices."""
    if not triage.is_volume(source.tree) or not (study := local.archive.study(key)):
        return False
    series = text_at(source.tree, tag_of("SeriesInstanceUID"))
    return instance.may_show_head(source) or _series_shows_head(local, key, series, study.known, study.held)


@lru_cache(maxsize=16)
def _series_shows_head(local: LocalNode, key: str, series: str, *_counts: int) -> bool:
    """Judges a series by its length and a sample of slices. The counts renew the cache as the study grows."""
    members = [one for one in retrieve.of_study(local.archive, key) if one.series_uid == series]
    headers = list(retrieve.headers(local.archive, members, original=True))
    sample = {
        max(heads.levels_of(header), default=0) // _HEAD_STEP_MM: one
        for one, header in zip(members, headers, strict=True)
        if one.held
    }
    for at, one in enumerate(sample.values()):
        with suppress(BadDicom), opened(local, key, one.digest) as source:
            if instance.may_show_head(source) or (not at and heads.by_length(source.tree, headers)):
                return True
    return False


def _summary(source: Source) -> str:
    tree = source.tree
    frames = text_at(tree, tag_of("NumberOfFrames"))
    looks = {
        "modality": text_at(tree, triage.MODALITY)[:16],
        "device": " ".join(filter(None, (text_at(tree, tag_of(keyword))[:64] for keyword in _LABEL))),
        "rows": number_at(tree, tag_of("Rows")),
        "columns": number_at(tree, tag_of("Columns")),
        "frames": int(frames) if frames.isascii() and frames.isdigit() and len(frames) < 10 else 1,
    }
    return canonical.encode(canonical.clean(looks)).decode()
