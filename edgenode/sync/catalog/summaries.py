"""Finds and fills any gap between two catalogs within a link's scope, whatever the checkpoints say.

Each study has a digest of its documents' ids, and each of up to 256 buckets a digest of its studies. The
child sends its buckets; the parent lists its studies in those that differ, and then those studies' documents.
Objects need no summary: what is wanted follows from the receipts, which are documents.
"""

import asyncio
import hashlib
import logging
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated

import msgspec

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.runtime.events import SETTINGS_CHANGED, EventBus
from edgenode.settings.scrub import ScrubSettings
from edgenode.storage.sqlite import Database
from edgenode.sync.client import Client
from edgenode.sync.trust.peers import Peer
from edgenode.verify import losses

MAX_BUCKETS = 256
DOCUMENTS_AT_ONCE = 500
_POLL_SECONDS = 600

_MIGRATIONS = ("CREATE TABLE summaries (peer TEXT PRIMARY KEY, at REAL NOT NULL, loss INTEGER NOT NULL);",)

log = logging.getLogger(__name__)

Copy = Callable[[dict[str, str]], Awaitable[object]]


class Summary(msgspec.Struct):
    buckets: Annotated[list[str | None], msgspec.Meta(min_length=1, max_length=MAX_BUCKETS)]
    """None for one that is not asked about."""


class Differences(msgspec.Struct):
    buckets: dict[int, dict[str, str]]
    """For some or all of those that differ: each study's digest."""
    more: bool


class Asked(msgspec.Struct):
    study: str
    after: str = ""


def study_digests(archive: Archive, feed: str) -> dict[str, str]:
    archive.index.catch_up()
    return {key: _digest(lines) for key, lines in archive.index.feeds.contents(feed)}


def in_buckets(digests: dict[str, str], count: int) -> list[dict[str, str]]:
    buckets: list[dict[str, str]] = [{} for _ in range(count)]
    for key, digest in digests.items():
        buckets[int.from_bytes(hashlib.sha256(key.encode()).digest()[:4]) % count][key] = digest
    return buckets


def bucket_digest(bucket: dict[str, str]) -> str:
    return _digest([f"{key} {digest}" for key, digest in bucket.items()])


def documents_of(archive: Archive, feed: str, asked: Asked) -> dict[str, str]:
    """A page of the study's revisions, by id; none if the study is outside the feed."""
    return archive.index.feeds.revisions_of_study(feed, asked.study, asked.after, DOCUMENTS_AT_ONCE)


@dataclass(frozen=True)
class Comparer:
    """The child's side of a comparison. `push` and `pull` copy the documents that the other end lacks."""

    local: LocalNode
    events: EventBus
    peer: Peer
    client: Client
    push: Copy
    pull: Copy
    drop_outside: Callable[[], Awaitable[None]]

    async def step(self) -> None:
        """Waits until a comparison is due, and makes it."""
        with self.events.subscribe(SETTINGS_CHANGED) as watch:
            while wait := await asyncio.to_thread(_seconds_to_wait, self.local, self.peer.name):
                await watch.wait(min(wait, _POLL_SECONDS))
        loss = await asyncio.to_thread(losses.newest_document, self.local)
        differing = await self.compare()
        await asyncio.to_thread(_record, self.local, self.peer.name, loss)
        log.info("Compared summaries with %s. Studies that differed: %d.", self.peer.name, differing)

    async def compare(self) -> int:
        archive = self.local.archive_for(self.peer.scope.project)
        digests = await asyncio.to_thread(study_digests, archive, self.peer.name)
        ours = await asyncio.to_thread(in_buckets, digests, min(MAX_BUCKETS, math.isqrt(len(digests)) + 1))
        summary = Summary(await asyncio.to_thread(lambda: [bucket_digest(bucket) for bucket in ours]))
        theirs: dict[str, str] = {}
        differing: set[str] = set()
        for _ in ours:
            answer = await self.client.call("POST", "/v1/summary", Differences, summary)
            for number in answer.buckets.keys() & range(len(ours)):
                theirs |= answer.buckets[number]
                differing.update(key for key, _ in ours[number].items() ^ answer.buckets[number].items())
                summary.buckets[number] = None
            if not answer.more:
                break
        if differing - theirs.keys():
            await self.drop_outside()
        for study in sorted(differing):
            await self._repair(archive, study)
        return len(differing)

    async def _repair(self, archive: Archive, study: str) -> None:
        asked = Asked(study)
        while page := await asyncio.to_thread(documents_of, archive, self.peer.name, asked):
            await self.push(page)
            asked = Asked(study, max(page))
        await self.pull_study(study)

    async def pull_study(self, study: str) -> None:
        """Fetches the documents of a study that this node lacks, if the parent shares it."""
        asked = Asked(study)
        while page := await self.client.call("POST", "/v1/summary/documents", dict[str, str], asked):
            await self.pull(page)
            if len(page) < DOCUMENTS_AT_ONCE or max(page) <= asked.after:
                break
            asked = Asked(study, max(page))


def compare_soon(local: LocalNode) -> None:
    """Has the running node, now or when it next starts, compare with each parent."""
    _table(local).execute("UPDATE summaries SET loss = -1")
    local.wakeup.notify()


def _seconds_to_wait(local: LocalNode, peer: str) -> float:
    """The time until the next comparison. A new link waits a whole period, since it copies everything."""
    loss = losses.newest_document(local)
    if not (row := _table(local).one("SELECT at, loss FROM summaries WHERE peer = ?", (peer,))):
        _record(local, peer, loss)
        return _seconds_to_wait(local, peer)
    period = local.config.get(ScrubSettings).compare_hours * 3600 or math.inf
    return 0 if row["loss"] < loss else max(0.0, period - abs(time.time() - float(row["at"])))


def _record(local: LocalNode, peer: str, loss: int) -> None:
    _table(local).execute("REPLACE INTO summaries VALUES (?, ?, ?)", (peer, time.time(), loss))


def _digest(lines: list[str]) -> str:
    return hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()[:16]


def _table(local: LocalNode) -> Database:
    local.private.ensure("summaries", _MIGRATIONS)
    return local.private
