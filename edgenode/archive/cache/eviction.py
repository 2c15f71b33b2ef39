"""Pins studies, records their use, and evicts those that nodes above have confirmed."""

import logging
from contextlib import suppress

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.archive.removal import release_blobs
from edgenode.index.holdings import ObjectClass
from edgenode.model.errors import OutOfSpace
from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE pins (study TEXT PRIMARY KEY);",)
# Written reports cost next to nothing, and are what a clinic most needs while it is offline.
_ALWAYS_KEPT_REPORT_BYTES = 65536

log = logging.getLogger(__name__)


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
            _measure(archive, study.key)
        index.set_cursor("cache", changed[-1].changed)
    for key in index.cache.not_yet_packed() if exact else ():
        _measure(archive, key)
    return index.cache.total_bytes()


def evict(archive: Archive, private: Database, receipts: int, needed: int) -> int:
    """Evicts whole studies, least recently used first, to free `needed` bytes. Returns how many it did."""
    freed = 0
    for study, size in _candidates(archive):
        if freed >= needed:
            break
        if not _evictable(archive, study, receipts):
            continue
        with archive.removal_lock(removing=True):
            archive.try_catch_up_index()  # a receipt may have just been taken back
            digests = _evictable(archive, study, receipts)
            if digests and study not in pinned(private):
                _evict_objects(archive, study, digests)
                freed += size - _measure(archive, study)
    return freed


def _candidates(archive: Archive) -> list[tuple[str, int]]:
    """Studies with their sizes, in the order of eviction.

    A study that a child still waits for stays. One that another parent waits for goes last.
    """
    parents = {name for name, rule in archive.index.feeds.rules().items() if rule.upstream}
    owed = archive.index.feeds.studies_owed()
    sizes = archive.index.cache.sizes_by_use() if parents else {}
    awaited = {study for study, name in owed if name not in parents}
    # With one parent, what is still owed is unconfirmed, or a preview, which is no reason to keep a study.
    unsent = {study for study, _ in owed} if len(parents) > 1 else set()
    return sorted(
        (item for item in sizes.items() if item[0] not in awaited), key=lambda item: item[0] in unsent
    )


def _evictable(archive: Archive, study: str, receipts: int) -> list[str]:
    """The study's objects, if every one is confirmed by enough nodes above and nobody is waiting for it."""
    upstream = [node for rule in archive.index.feeds.rules().values() for node in rule.upstream]
    copies = archive.index.cache.copies_at(study, upstream)
    objects = [
        one
        for one in archive.index.objects.of_study(study)
        if one.object_class != ObjectClass.REPORT or one.size > _ALWAYS_KEPT_REPORT_BYTES
    ]
    unsafe = [one for one in objects if one.held and copies.get(one.digest, 0) < receipts]
    if any(one.demanded for one in objects) or any(one.object_class != ObjectClass.PREVIEW for one in unsafe):
        return []
    # Those marked as evicted are listed in case a crash left their bytes behind.
    return [
        one.digest for one in objects if (one.held or one.evicted) and copies.get(one.digest, 0) >= receipts
    ]


def _evict_objects(archive: Archive, study: str, digests: list[str]) -> None:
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


def _measure(archive: Archive, study: str) -> int:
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
