"""Streams the objects that one peer asks for, always the most pressing first."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator
from itertools import islice

from msgspec.structs import replace

from edgenode.archive import packing
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.dicom.packing.packer import Effort
from edgenode.model.errors import BadCall, EdgenodeError, loggable
from edgenode.runtime.events import Subscription
from edgenode.runtime.process_pool import CORES
from edgenode.sync.messages import MAX_BATCH
from edgenode.sync.objects.frames import IDLE, Distance, FrameWriter, Key, Wanted, Wants
from edgenode.sync.objects.outgoing import Outgoing, sendable
from edgenode.sync.objects.segments import Path
from edgenode.sync.objects.throughput import PROBE_BYTES, ThroughputEstimator
from edgenode.sync.trust.peers import Peer

_MAX_QUEUED = 10 * MAX_BATCH
_PACKED_AHEAD = CORES + 2
# The link carries something else while an object above this size is being packed.
_WORTH_WAITING_BYTES = 4 << 20
_WRITE_BYTES = 128 << 10
# TLS hands over nothing of a record that was cut, so a stream starts with records that are small.
_FIRST_WRITE_BYTES = 4 << 10
_CAUTIOUS_BYTES = 16 << 10
_IDLE_SECONDS = 5
_POLL_SECONDS = 0.1
_PROBE_SECONDS = 0.25

log = logging.getLogger(__name__)


class Sender:
    def __init__(self, local: LocalNode, peer: Peer) -> None:
        self._local = local
        self._peer = peer
        self.path = Path()
        self._throughput = ThroughputEstimator()
        self._distance: Distance = "far"
        self._queue: dict[Key, Wanted] = {}
        self._packing: dict[Key, tuple[int, asyncio.Future[None]]] = {}
        self._news = Subscription()

    @property
    def has_work(self) -> bool:
        return bool(self._queue)

    def begin(self, wants: Wants) -> None:
        """Starts a round, and ends any stream of the last one."""
        self._queue.clear()
        self._queue, self._distance = {}, wants.distance
        # Packing goes on through a cut.
        self._packing = {key: each for key, each in self._packing.items() if not each[1].done()}
        self.add(wants)

    def add(self, wants: Wants) -> None:
        queue = self._queue
        self._throughput.hear(wants.rate)
        if len(queue) + len(wants.objects) > _MAX_QUEUED:
            raise BadCall("A peer may wait for {limit} objects at once.", limit=_MAX_QUEUED)
        for want in wants.objects:
            queue.setdefault(want.key, want)
        for want in wants.reranked:
            if want.key in queue:
                queue[want.key] = replace(queue[want.key], rank=want.rank)
        ordered = sorted(queue.items(), key=lambda item: item[1].rank)
        queue.clear()
        queue.update(ordered)
        self._news.event.set()

    def frames(self) -> AsyncGenerator[bytes]:
        """Streams this round's objects. One that is overtaken by a more pressing one resumes later."""
        self._throughput.begin(self._distance)
        return self._frames(self._queue)

    async def _frames(self, queue: dict[Key, Wanted]) -> AsyncGenerator[bytes]:
        writer, current, written = FrameWriter(), None, 0
        try:
            free_since = time.monotonic()
            while queue:
                if self._begin_probe(queue):
                    yield writer.padding(PROBE_BYTES)
                    await self._wait_for_rate()
                want = await self._next(queue, free_since)
                if want is None:
                    yield IDLE
                    continue
                if current is None or current.want.key != want.key:
                    if current:
                        current.close()
                    current = Outgoing(self._local, self._peer, want)
                records = await asyncio.to_thread(current.next_records, writer, self._throughput)
                if current.is_done:
                    log.debug("Object %s was sent to %s.", want.digest, self._peer.name)
                    queue.pop(want.key, None)
                    self._packing.pop(want.key, None)
                    current.close()
                    current = None
                elif want.key in queue:
                    form, offset = current.rest()
                    queue[want.key] = replace(queue[want.key], form=form, offset=offset)
                step = _FIRST_WRITE_BYTES if written < _CAUTIOUS_BYTES else _WRITE_BYTES
                if len(records) > _WRITE_BYTES:  # only a fast link is given so much at once
                    step = _WRITE_BYTES
                written += len(records)
                for start in range(0, len(records), step):
                    chunk, began = records[start : start + step], time.monotonic()
                    yield chunk
                    free_since = time.monotonic()
                    self._throughput.record_send(len(chunk), free_since - began)
        finally:
            if current:
                current.close()

    def _begin_probe(self, queue: dict[Key, Wanted]) -> bool:
        want = next(iter(queue.values()))
        if want.form or not self._throughput.is_unproved:
            return False
        row = sendable(self._local, self._peer, *want.key)
        return bool(row and self._throughput.begin_probe(row.size))

    async def _wait_for_rate(self) -> None:
        """Waits only as long as a fast link would need. With no word by then, it counts as slow."""
        deadline = time.monotonic() + _PROBE_SECONDS
        while self._throughput.is_unproved and (left := deadline - time.monotonic()) > 0:
            await self._news.wait(left)

    async def _next(self, queue: dict[Key, Wanted], free_since: float) -> Wanted | None:
        """The next object to send, or None if nothing has become ready for a while."""
        deadline = time.monotonic() + _IDLE_SECONDS
        while queue and (now := time.monotonic()) < deadline:
            if want := self._first_ready(list(islice(queue.values(), _PACKED_AHEAD)), now - free_since):
                return want
            await self._news.wait(_POLL_SECONDS)
        return None

    def _first_ready(self, wants: list[Wanted], waited: float) -> Wanted | None:
        if not self._throughput.waits_for_packing:
            return wants[0]
        for want in wants:
            if not want.form and want.key not in self._packing:
                self._start_packing(want)
        for want in wants:
            size, job = self._packing.get(want.key, (0, None))
            if want.form or job is None or job.done() or waited > self._throughput.max_packing_wait(size):
                return want
            if size < _WORTH_WAITING_BYTES:
                break
        return None

    def _start_packing(self, want: Wanted) -> None:
        row = sendable(self._local, self._peer, *want.key)
        if row and packing.is_worth_packing(row):
            archive = self._local.archive_for(self._peer.scope.project)
            job = asyncio.wrap_future(
                packing.threads.submit(_try_packing, archive, want.digest, self._throughput.effort)
            )
            job.add_done_callback(lambda _: self._news.event.set())
            self._packing[want.key] = row.size, job


def _try_packing(archive: Archive, digest: str, effort: Effort) -> None:
    try:
        packing.add_packed(archive, digest, effort)
    except (EdgenodeError, OSError) as error:
        log.warning("Object %s travels unpacked: %s", digest, loggable(error))
