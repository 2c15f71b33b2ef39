"""Which studies this node keeps: pins, the order of use, and eviction of what is safe at a node above."""

from collections.abc import Iterator
from contextlib import suppress

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.archive.removal import release_blobs
from edgenode.index import feeds
from edgenode.index.holdings import Claim, ObjectClass
from edgenode.model.errors import OutOfSpace
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Database, Row

_MIGRATIONS = ("CREATE TABLE pins (study TEXT PRIMARY KEY);",)
# Written reports cost next to nothing, and are what a clinic most needs while it is offline.
_ALWAYS_KEPT = f"o.class = {ObjectClass.REPORT} AND o.size <= 65536"
_NEXT_USE = "(SELECT coalesce(max(used), 0) + 1 FROM cache)"


def set_pinned(private: Database, study: str, pinned: bool) -> None:
    private.ensure("pins", _MIGRATIONS)
    private.execute(
        "REPLACE INTO pins VALUES (?)" if pinned else "DELETE FROM pins WHERE study = ?", (study,)
    )


def pinned(private: Database) -> set[str]:
    private.ensure("pins", _MIGRATIONS)
    return {row[0] for row in private.rows("SELECT study FROM pins")}


def touch(archive: Archive, study: str) -> None:
    """Notes that somebody has used a study, which makes it the last to be evicted."""
    latest = "SELECT key FROM cache JOIN studies ON id = study ORDER BY used DESC LIMIT 1"
    if [study] != [row[0] for row in archive.index.db.rows(latest)]:
        with suppress(OutOfSpace):
            archive.index.db.execute(
                f"""INSERT INTO cache (study, used) SELECT id, {_NEXT_USE} FROM studies WHERE key = ?
                    ON CONFLICT DO UPDATE SET used = excluded.used""",
                (study,),
            )


def stored_bytes(archive: Archive, *, exact: bool = False) -> int:
    """The room that all objects take. Unless `exact`, what was packed since it came counts as it came."""
    index = archive.index
    while changed := archive.changed_studies(index.cursor("cache")):
        for study in changed:
            _measure(archive, study.id)
        index.set_cursor("cache", changed[-1].changed)
    for row in index.db.rows("SELECT study FROM cache WHERE may_shrink") if exact else ():
        _measure(archive, row[0])
    return int(index.db.rows("SELECT total(bytes) FROM cache")[0][0])


def evict(archive: Archive, private: Database, receipts: int, needed: int) -> int:
    """Evicts whole studies, least recently used first, to free `needed` bytes. Returns how many it did."""
    freed = 0
    for study in _candidates(archive):
        if freed >= needed:
            break
        if not _evictable(archive, study["id"], receipts):
            continue
        with archive.removal_lock(removing=True):
            archive.try_catch_up_index()  # a receipt may have just been taken back
            digests = _evictable(archive, study["id"], receipts)
            if digests and study["key"] not in pinned(private):
                _evict_objects(archive, study["key"], digests)
                freed += study["bytes"] - _measure(archive, study["id"])
    return freed


def _candidates(archive: Archive) -> Iterator[Row]:
    """A study that a child still waits for stays. One that another parent waits for goes last."""
    with archive.index.db.read() as db:
        parents = {name for name, rule in feeds.rules(db).items() if rule.upstream}
        sql = "SELECT study, name FROM members INDEXED BY members_owed JOIN feeds ON id = feed WHERE owed > 0"
        owed = db.execute(sql).fetchall()
        sql = "SELECT id, key, c.bytes FROM cache c JOIN studies ON id = study WHERE c.bytes ORDER BY used"
        rows = db.execute(sql).fetchall() if parents else []
    awaited = {study for study, name in owed if name not in parents}
    # With one parent, what is still owed is unconfirmed, or a preview, which is no reason to keep a study.
    unsent = {study for study, _ in owed} if len(parents) > 1 else set()
    return iter(
        sorted((row for row in rows if row["id"] not in awaited), key=lambda row: row["id"] in unsent)
    )


def _evictable(archive: Archive, study: int, receipts: int) -> list[str]:
    """The study's objects, if every one is confirmed by enough nodes above and nobody is waiting for it."""
    with archive.index.db.read() as db:
        upstream = [node for rule in feeds.rules(db).values() for node in rule.upstream]
        rows = db.execute(
            f"""SELECT digest, held, evicted, demanded, class, (
                    SELECT count(*) FROM holders WHERE object = o.id AND claim = {Claim.HELD}
                    AND node IN {LISTED}) AS copies
                FROM objects o WHERE study = ? AND NOT ({_ALWAYS_KEPT})""",
            (listed(upstream), study),
        ).fetchall()
    unsafe = [row for row in rows if row["held"] and row["copies"] < receipts]
    if any(row["demanded"] for row in rows) or any(row["class"] != ObjectClass.PREVIEW for row in unsafe):
        return []
    # Those marked as evicted are listed in case a crash left their bytes behind.
    return [row["digest"] for row in rows if (row["held"] or row["evicted"]) and row["copies"] >= receipts]


def _evict_objects(archive: Archive, study: str, digests: list[str]) -> None:
    held = [(study, digest) for digest in digests if archive.is_held(study, digest)]
    try:
        archive.write_receipts(held, "evicted")
    except OutOfSpace:  # no room even to say so, until the bytes have gone
        release_blobs(archive, study, digests)
        archive.write_receipts(held, "evicted")
    else:
        release_blobs(archive, study, digests)


def _measure(archive: Archive, study: int) -> int:
    sql = "SELECT digest, class FROM objects WHERE study = ? AND (held OR evicted)"
    classes = dict(map(tuple, archive.index.db.rows(sql, (study,))))
    forms = archive.blobs.forms(list(classes))
    size = sum(sum(sizes.values()) for sizes in forms.values())
    # What arrives counts as a use. A preview, which the node makes by itself, does not.
    held = sum(classes[digest] != ObjectClass.PREVIEW for digest in forms)
    with suppress(OutOfSpace):
        archive.index.db.execute(
            f"""INSERT INTO cache VALUES (?1, {_NEXT_USE}, ?2, ?3, ?4) ON CONFLICT DO UPDATE
                SET used = iif(?3 > held, excluded.used, used), bytes = ?2, held = ?3, may_shrink = ?4""",
            (study, size, held, any(Form.RAW in sizes for sizes in forms.values())),
        )
    return size
