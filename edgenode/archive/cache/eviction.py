"""Pins studies, records their use, and evicts those that nodes above have confirmed."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.archive.removal import release_blobs
from edgenode.index.holdings import Claim, ObjectClass
from edgenode.model.errors import OutOfSpace
from edgenode.runtime.parent_questions import Objects
from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE pins (study TEXT PRIMARY KEY);",)
# Written reports cost next to nothing, and are what a clinic most needs while it is offline.
_ALWAYS_KEPT_REPORT_BYTES = 65536
# The parents are asked about this many objects at once.
_ASKED_AT_ONCE = 2000

AskParents = Callable[[Objects], Mapping[str, Objects]]
"""For each parent that answers now, by its node's name: those of the objects that it lacks."""

log = logging.getLogger(__name__)


class Obstacle(Enum):
    """Why a study cannot be evicted."""

    UNCONFIRMED = auto()
    PINNED = auto()
    AWAITED = auto()
    """A child, or somebody here, is waiting for it."""


@dataclass
class Evicted:
    bytes: int = 0
    obstacles: Counter[Obstacle] = field(default_factory=Counter)
    """How many studies stayed, by reason."""


def set_pinned(private: Database, study: str, pinned: bool) -> None:
    private.ensure("pins", _MIGRATIONS)
    private.execute(
        "REPLACE INTO pins VALUES (?)" if pinned else "DELETE FROM pins WHERE study = ?", (study,)
    )


def pinned(private: Database) -> set[str]:
    private.ensure("pins", _MIGRATIONS)
    return {row[0] for row in private.rows("SELECT study FROM pins")}


def touch(archive: Archive, study: str) -> None:
    """Records that somebody used a study, which makes it the last to be evicted."""
    with suppress(OutOfSpace):
        archive.index.cache.record_use(study)


def stored_bytes(archive: Archive, *, exact: bool = False) -> int:
    """The space that all objects take. Unless `exact`, recently packed ones count at their raw size."""
    index = archive.index
    while changed := archive.changed_studies(index.cursor("cache")):
        for study in changed:
            measure(archive, study.key)
        index.set_cursor("cache", changed[-1].changed)
    for key in index.cache.not_yet_packed() if exact else ():
        measure(archive, key)
    return index.cache.total_bytes()


def evict(archive: Archive, private: Database, receipts: int, needed: int, ask: AskParents) -> Evicted:
    """Evicts whole studies, least recently used first, until `needed` bytes are free."""
    result, keepers = Evicted(), archive.index.feeds.keepers()
    candidates = iter(_candidates(archive, pinned(private), result.obstacles))
    while result.bytes < needed:
        batch: dict[str, list[str]] = {}
        sizes: dict[str, int] = {}
        for study, size in candidates:
            found = _evictable(archive, study, receipts, keepers, {})
            if isinstance(found, Obstacle):
                result.obstacles[found] += 1
            elif found:
                batch[study], sizes[study] = found, size
            if (
                result.bytes + sum(sizes.values()) >= needed
                or sum(map(len, batch.values())) >= _ASKED_AT_ONCE
            ):
                break
        if not batch:
            break
        # A receipt may be older than a loss that the parent itself has not noticed yet.
        answers = ask(batch)
        for study in batch:
            lacking = {node: set(objects.get(study, ())) for node, objects in answers.items()}
            with archive.removal_lock(removing=True):
                archive.try_catch_up_index()  # a receipt may have just been taken back
                found = _evictable(archive, study, receipts, archive.index.feeds.keepers(), lacking)
                if isinstance(found, Obstacle):
                    result.obstacles[found] += 1
                elif study not in pinned(private):
                    evict_objects(archive, study, sorted(set(found) & set(batch[study])))
                    result.bytes += sizes[study] - measure(archive, study)
    return result


def _candidates(archive: Archive, pins: set[str], obstacles: Counter[Obstacle]) -> list[tuple[str, int]]:
    """Studies with their sizes, in the order of eviction. One that a second parent waits for goes last."""
    parents = {name for name, rule in archive.index.feeds.rules().items() if rule.upstream}
    owed = archive.index.feeds.studies_owed()
    sizes = archive.index.cache.sizes_by_use() if parents else {}
    awaited = {study for study, name in owed if name not in parents} - pins
    obstacles[Obstacle.PINNED] += len(pins & sizes.keys())
    obstacles[Obstacle.AWAITED] += len(awaited & sizes.keys())
    # With one parent, what is still owed is unconfirmed, or a preview, which is no reason to keep a study.
    unsent = {study for study, _ in owed} if len(parents) > 1 else set()
    free = [(study, size) for study, size in sizes.items() if study not in awaited and study not in pins]
    return sorted(free, key=lambda item: item[0] in unsent)


def _evictable(
    archive: Archive, study: str, receipts: int, keepers: Collection[str], lacking: Mapping[str, set[str]]
) -> list[str] | Obstacle:
    """The study's objects, if every one is safe above and nobody is waiting for it.

    `lacking` has, by node, the digests that it has just said that it does not have.
    """
    claims = archive.index.cache.claims_of(study, keepers)

    def is_safe(digest: str) -> bool:
        said = claims.get(digest, {})
        held = sum(
            claim == Claim.HELD and digest not in lacking.get(node, ()) for node, claim in said.items()
        )
        # A node that evicted its copy will never confirm again, and has relied on a node above it.
        passed_on = sum(claim == Claim.EVICTED for claim in said.values())
        return held > 0 and held + passed_on >= receipts

    objects = [
        one
        for one in archive.index.objects.of_study(study)
        if one.object_class != ObjectClass.REPORT or one.size > _ALWAYS_KEPT_REPORT_BYTES
    ]
    if any(
        one.held and one.object_class != ObjectClass.PREVIEW and not is_safe(one.digest) for one in objects
    ):
        return Obstacle.UNCONFIRMED
    if any(one.demanded for one in objects):
        return Obstacle.AWAITED
    # Those marked as evicted are listed in case a crash left their bytes behind.
    here = [one.digest for one in objects if one.held or one.evicted]
    copies = {copy.digest for copy in archive.index.transfer_order.reading_copies(study)}  # no node keeps one
    return [digest for digest in here if digest in copies or is_safe(digest)]


def evict_objects(archive: Archive, study: str, digests: list[str]) -> None:
    """Drops objects, and says so in receipts. Hold the removal lock exclusively."""
    held = [(study, digest) for digest in digests if archive.is_held(study, digest)]
    for _, digest in held:
        log.debug("Object %s is evicted.", digest)
    try:
        archive.write_receipts(held, "evicted")
    except OutOfSpace:  # no room even to say so, until the bytes have gone
        release_blobs(archive, study, digests)
        archive.write_receipts(held, "evicted")
    else:
        release_blobs(archive, study, digests)


def measure(archive: Archive, study: str) -> int:
    """Records the space that a study takes now, and returns it."""
    objects = archive.index.objects.of_study(study)
    classes = {one.digest: one.object_class for one in objects if one.held or one.evicted}
    forms = archive.blobs.forms(list(classes))
    size = sum(sum(sizes.values()) for sizes in forms.values())
    # What arrives counts as a use. A preview, which the node makes by itself, does not.
    held = sum(classes[digest] != ObjectClass.PREVIEW for digest in forms)
    with suppress(OutOfSpace):
        has_raw = any(Form.RAW in sizes for sizes in forms.values())
        archive.index.cache.record_size(study, size, held, may_shrink=has_raw)
    return size
