"""Brings back images that this node lacks: when somebody asks, when a child does, and ahead of need.

Asking is a `request` document. It outlives restarts, and makes a parent that lacks them ask in its turn.
"""

import time
from collections.abc import Collection
from datetime import UTC, datetime, timedelta

from edgenode.archive.archive import Archive
from edgenode.archive.cache import eviction
from edgenode.index import feeds, holdings
from edgenode.index.holdings import Claim
from edgenode.index.studies import Study
from edgenode.model.documents import origin_of
from edgenode.storage.sqlite import Connection

PATIENCE_SECONDS = 20
# A link's state is posted once a second, so one that has just come up may still read as down.
_OFFLINE_SECONDS = 2.5
_LOOK_SECONDS = 0.1
# The studies of a back-fill are new to this node, but nobody is about to read them.
_RECENT = timedelta(days=3)

_ABSENT = "SELECT id FROM objects o WHERE study = :study AND NOT held AND state = 0 AND size IS NOT NULL"
_LACKED_BY = f"""{_ABSENT} AND NOT demanded AND NOT EXISTS (
    SELECT 1 FROM holders WHERE object = o.id AND node = :node
    AND (claim = {Claim.HELD} OR (claim = {Claim.EVICTED} AND clock > :clock)))"""


def request_study(archive: Archive, key: str) -> None:
    """Asks for whatever this node lacks of a study, and returns at once."""
    archive.try_catch_up_index()
    eviction.touch(archive, key)
    study = archive.study(key)
    if study and archive.index.db.one(f"{_ABSENT} AND NOT demanded LIMIT 1", {"study": study.id}):
        with archive.index.db.write() as db:
            _demand(db, [row[0] for row in db.execute(_ABSENT, {"study": study.id})])
        archive.write("request", key, {})


def request_and_wait(
    archive: Archive, key: str, digests: Collection[str], patience: float = PATIENCE_SECONDS
) -> bool:
    """Fetches a study and waits for some of its objects, for as long as they keep coming. True if all did."""
    request_study(archive, key)
    missing, progressed = set(digests), time.monotonic()
    while True:
        if arrived := {digest for digest in missing if archive.is_held(key, digest)}:
            missing, progressed = missing - arrived, time.monotonic()
        waited = time.monotonic() - progressed
        if not missing or waited > patience or (waited > _OFFLINE_SECONDS and not archive.is_online()):
            return not missing
        time.sleep(_LOOK_SECONDS)


def process_requests(archive: Archive, *, lazy: bool, priors: int) -> None:
    """Acts on every study that has changed since the last call."""
    while changed := archive.changed_studies(archive.index.cursor("demand")):
        for study in changed:
            if study.held < study.known:
                _answer_requests(archive, study, lazy)
            if priors and study.described:
                _fetch_priors(archive, study, priors, lazy)
        archive.index.set_cursor("demand", changed[-1].changed)


def _answer_requests(archive: Archive, study: Study, lazy: bool) -> None:
    with archive.index.db.read() as db:
        requests = db.execute(
            "SELECT id, clock FROM documents WHERE study = ? AND kind = 'request'", (study.id,)
        )
        asked = {origin_of(id_): clock for id_, clock in sorted(map(tuple, requests), key=lambda row: row[1])}
        own = _lacked(db, study, archive.origin, asked[archive.origin]) if archive.origin in asked else []
        is_needed = _is_needed_below(db, study, asked, lazy)
    if own:  # the index was rebuilt since we asked
        with archive.index.db.write() as db:
            _demand(db, own)
    if is_needed:
        request_study(archive, study.key)


def _is_needed_below(db: Connection, study: Study, asked: dict[str, int], lazy: bool) -> bool:
    """Whether a child lacks something that would not come here unasked."""
    if not _must_be_asked_for(db, study.id, study.key, lazy):
        return False
    rules = feeds.rules(db)
    members = db.execute("SELECT name FROM members JOIN feeds ON id = feed WHERE study = ?", (study.id,))
    children = [rule for (name,) in members.fetchall() if not (rule := rules[name]).upstream]
    return any(
        _lacked(db, study, child.node, asked.get(child.node, -1))
        for child in children
        if child.node in asked or not child.lazy
    )


def _must_be_asked_for(db: Connection, study: int, key: str, lazy: bool) -> bool:
    is_offered = lazy and db.execute("SELECT 1 FROM offers WHERE study = ?", (key,)).fetchone()
    return bool(is_offered or db.execute(f"{_ABSENT} AND evicted LIMIT 1", {"study": study}).fetchone())


def _lacked(db: Connection, study: Study, node: str, clock: int) -> list[int]:
    return [row[0] for row in db.execute(_LACKED_BY, {"study": study.id, "node": node, "clock": clock})]


def _fetch_priors(archive: Archive, study: Study, count: int, lazy: bool) -> None:
    """Only studies in this node's catalog can be priors, so they are within its scope."""
    if study.began < f"{datetime.now(UTC) - _RECENT:%Y-%m-%dT%H:%M:%SZ}":
        return
    db = archive.index.db
    if db.one("SELECT 1 FROM priors_fetched WHERE study = ?", (study.id,)):
        return
    priors = db.rows(
        """SELECT s.id, s.key FROM search_studies this JOIN search_studies other USING (patient)
           JOIN studies s ON s.id = other.study
           WHERE this.study = ? AND s.known
             AND (coalesce(other.date, ''), coalesce(other.time, ''), s.id)
               < (coalesce(this.date, '9'), coalesce(this.time, ''), this.study)
           GROUP BY s.id ORDER BY other.date DESC, other.time DESC LIMIT ?""",
        (study.id, count),
    )
    with db.read() as reader:
        absent = [key for id_, key in priors if _must_be_asked_for(reader, id_, key, lazy)]
    for key in absent:
        request_study(archive, key)
    db.execute("INSERT OR IGNORE INTO priors_fetched VALUES (?)", (study.id,))


def _demand(db: Connection, objects: list[int]) -> None:
    db.executemany("UPDATE objects SET demanded = 1 WHERE id = ?", [(one,) for one in objects])
    holdings.update_wanted_flags(db, objects)
