"""Fetches images that this node lacks: when a user asks, when a child asks, and priors ahead of need.

A request is a `request` document. It survives restarts, and makes a parent that lacks the images ask in turn.
"""

import time
from collections.abc import Collection
from datetime import UTC, datetime, timedelta

from edgenode.archive.archive import Archive
from edgenode.archive.cache import eviction
from edgenode.index.studies import Study

TIMEOUT_SECONDS = 20
# A link's state is posted once a second, so one that has just come up may still read as down.
_OFFLINE_SECONDS = 2.5
_POLL_SECONDS = 0.1
# The studies of a back-fill are new to this node, but nobody is about to read them.
_RECENT = timedelta(days=3)


def request_study(archive: Archive, key: str) -> None:
    """Asks for whatever this node lacks of a study, and returns at once."""
    archive.try_catch_up_index()
    eviction.touch(archive, key)
    absent = archive.index.objects.absent(key)
    if not all(one.demanded for one in absent):
        archive.index.objects.mark_demanded([one.id for one in absent])
        archive.write("request", key, {})


def request_and_wait(
    archive: Archive, key: str, digests: Collection[str], timeout: float = TIMEOUT_SECONDS
) -> bool:
    """Fetches a study and waits for some of its objects, for as long as they keep coming. True if all did."""
    request_study(archive, key)
    missing, progressed = set(digests), time.monotonic()
    while True:
        if arrived := {digest for digest in missing if archive.is_held(key, digest)}:
            missing, progressed = missing - arrived, time.monotonic()
        waited = time.monotonic() - progressed
        if not missing or waited > timeout or (waited > _OFFLINE_SECONDS and not archive.is_online()):
            return not missing
        time.sleep(_POLL_SECONDS)


def process_requests(archive: Archive, *, lazy: bool, priors: int) -> None:
    """Serves the requests, and fetches the priors, of every study that changed since the last call."""
    while changed := archive.changed_studies(archive.index.cursor("demand")):
        for study in changed:
            if study.held < study.known:
                _answer_requests(archive, study, lazy)
            if priors and study.described:
                _fetch_priors(archive, study, priors, lazy)
        archive.index.set_cursor("demand", changed[-1].changed)


def _answer_requests(archive: Archive, study: Study, lazy: bool) -> None:
    objects, asked = archive.index.objects, archive.index.documents.request_clocks(study.key)
    is_needed = _is_needed_below(archive, study, asked, lazy)
    # A rebuilt index has forgotten what this node asked for.
    if archive.origin in asked and (
        own := objects.absent_also_at(study.key, archive.origin, asked[archive.origin])
    ):
        objects.mark_demanded(own)
    if is_needed:
        request_study(archive, study.key)


def _is_needed_below(archive: Archive, study: Study, asked: dict[str, int], lazy: bool) -> bool:
    """Whether a child lacks something that would not come here unasked."""
    if not _must_be_asked_for(archive, study.key, lazy):
        return False
    rules = archive.index.feeds.rules()
    sharing = [rules[name] for name in archive.index.feeds.with_study(study.key) if name in rules]
    return any(
        archive.index.objects.absent_also_at(study.key, child.node, asked.get(child.node, -1))
        for child in sharing
        if not child.upstream and (child.node in asked or not child.lazy)
    )


def _must_be_asked_for(archive: Archive, key: str, lazy: bool) -> bool:
    is_offered = lazy and archive.index.feeds.offering(key)
    return bool(is_offered) or any(one.evicted for one in archive.index.objects.absent(key))


def _fetch_priors(archive: Archive, study: Study, count: int, lazy: bool) -> None:
    """Requests a new study's priors. They come from this node's catalog, so they are within its scope."""
    if study.began < f"{datetime.now(UTC) - _RECENT:%Y-%m-%dT%H:%M:%SZ}":
        return
    if archive.index.cache.has_fetched_priors(study.id):
        return
    for prior in archive.index.studies.priors(study, count):
        if _must_be_asked_for(archive, prior.key, lazy):
            request_study(archive, prior.key)
    archive.index.cache.record_priors_fetched(study.id)
