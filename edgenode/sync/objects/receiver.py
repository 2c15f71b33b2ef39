"""Asks one peer for the objects that this node lacks, and stores them."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from itertools import islice

from msgspec.structs import replace

from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import LAST_RANK, URGENT_RANKS, Want
from edgenode.model.backoff import Backoff
from edgenode.model.errors import BadCall, OutOfSpace, loggable
from edgenode.model.message import Message, message
from edgenode.runtime.events import EventBus
from edgenode.sync.messages import as_texts
from edgenode.sync.objects import frames
from edgenode.sync.objects.frames import RAW, Head, Key, Wanted, Wants
from edgenode.sync.objects.partials import Arrival, Partials, Unusable
from edgenode.sync.objects.throughput import ArrivalMeter
from edgenode.sync.trust.peers import Peer

# How many objects are asked for at a time. The list is sent again after each cut, so cuts shorten it.
_FEWEST_ASKED, _FIRST_ASKED, _MOST_ASKED = 2, 128, 500
# Checking anything larger takes so long that others must not queue behind it.
_CHECKED_ALONE_BYTES = 32 << 20
_SPACE_CHECK_BYTES = 4 << 20
_BACKOFF = Backoff(2, 900)
_REASONS_SHOWN = 20
_WRONG_BYTES = message("The bytes that arrived do not match their digest.")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Postponed:
    reason: Message
    failures: int
    until: float


class Receiver:
    """The receiving end for one peer.

    What it wants comes from the index; it remembers only work in progress.
    """

    def __init__(
        self,
        local: LocalNode,
        events: EventBus,
        peer: Peer,
        is_lazy: Callable[[], bool] = bool,
        commit_slots: asyncio.Semaphore | None = None,
    ) -> None:
        """A hub's receivers share `commit_slots`, for storing what is not urgent."""
        self._commit_slots = commit_slots or asyncio.Semaphore()
        self._events = events
        self._peer = peer
        self._is_lazy = is_lazy
        self._archive = local.archive_for(peer.scope.project)
        self._partials = Partials(local, peer)
        self._postponed: dict[Key, _Postponed] = {}
        self._asked: dict[Key, int] = {}
        """The rank of each object that the sender owes in this round."""
        self._window = _FIRST_ASKED
        self._told: dict[bool, dict[str, str]] = {False: {}, True: {}}
        """What was last said to be postponed. An answer with `more` may be dropped, so it counts apart."""
        self._meter = ArrivalMeter()
        self._told_rate = 0
        self._ran_out = False
        self._reading: asyncio.Task[bool] | None = None
        self._committing_keys: set[Key] = set()
        """Objects that are whole, and not yet confirmed."""
        self._arrivals: dict[bool, list[Arrival]] = {False: [], True: []}
        """By whether they are urgent."""
        self._committing: set[asyncio.Task[None]] = set()

    async def wants(self, wait: float, last_rank: int = LAST_RANK, *, more: bool = False) -> Wants:
        """Starts a round, or with `more` adds to it. Waits up to `wait` seconds for something to say."""
        if not more:
            await self._cancel_reading()
            if self._asked:
                self._window = max(_FEWEST_ASKED, self._window // 2)
            self._asked = {}
        asked, deadline = self._asked, time.monotonic() + wait
        with self._events.subscribe(self._peer.name) as watch:
            while True:
                # Taken before the index is read, which may not yet show what lands meanwhile.
                busy, owed = self._committing_keys | self._in_backoff(), dict(asked)
                due = await asyncio.to_thread(self._due, busy, last_rank)
                wants = self._changes(due, owed)
                wants.objects = await asyncio.to_thread(self._partials.resuming, wants.objects)
                if asked is not self._asked:  # this request has outlived its connection, and its round
                    return Wants()
                reasons, now = self.postponed(), time.monotonic()
                wants.postponed = as_texts(reasons)
                wants.postponed_messages = {digest: why for digest, why in reasons.items() if why.arguments}
                is_news = wants.postponed != self._told[more] or (more and self._has_new_rate())
                if wants.objects or wants.reranked or is_news or now >= deadline:
                    wants.rate = self._told_rate = self._meter.rate
                    asked.update((w.key, w.rank) for w in wants.reranked if w.key in asked)
                    asked.update((w.key, w.rank) for w in wants.objects)
                    self._told[more] = wants.postponed
                    return wants
                retries = [entry.until for entry in self._postponed.values() if entry.until > now]
                await watch.wait(min([deadline, *retries]) - now)

    def postponed(self) -> dict[str, Message]:
        for key in [key for key in self._postponed if not self._want(key)]:
            del self._postponed[key]
        return {digest: s.reason for (_, digest), s in islice(self._postponed.items(), _REASONS_SHOWN)}

    async def receive(self, chunks: AsyncIterator[bytes]) -> bool:
        """Reads a stream of objects. Returns False if it stopped early, so that a new round is needed."""
        await self._cancel_reading()
        reading = self._reading = asyncio.create_task(self._read(chunks))
        return await reading

    async def _cancel_reading(self) -> None:
        """Cancels the previous stream. A peer that starts anew has given up on it."""
        while self._reading and not self._reading.done():
            self._reading.cancel()
            await asyncio.wait([self._reading])

    def _has_new_rate(self) -> bool:
        return self._meter.is_news(self._told_rate)

    def _record_arrival(self, size: int, seconds: float) -> None:
        was_news = self._has_new_rate()
        self._meter.record(size, seconds)
        if not was_news and self._has_new_rate():
            self._events.send([self._peer.name])

    def _in_backoff(self) -> set[Key]:
        now = time.monotonic()
        return {key for key, entry in self._postponed.items() if entry.until > now}

    def _due(self, busy: set[Key], last_rank: int) -> list[Wanted]:
        peer, limit = self._peer, self._window
        wants = self._archive.index.feeds.wanted(peer.name, peer.node, self._is_lazy(), limit + len(busy))
        if wants and self._is_full():
            wants = [want for want in wants if want.is_report]
        due = (Wanted(want.study, want.digest, rank=want.rank) for want in wants if want.rank <= last_rank)
        return [want for want in due if want.key not in busy][:limit]

    def _is_full(self) -> bool:
        """Whether this node is still out of space, after an object was turned away for that."""
        if self._ran_out:
            with suppress(OutOfSpace):
                self._archive.ensure_space()
                self._ran_out = False
        return self._ran_out

    def _changes(self, due: list[Wanted], owed: dict[Key, int]) -> Wants:
        new = [self._in_safe_form(want) for want in due if want.key not in owed]
        reranked = [want for want in due if owed.get(want.key, want.rank) != want.rank]
        # A long queue is topped up only when it is half gone, which saves a message for each object.
        can_wait = len(owed) > self._window // 2 and new and new[0].rank >= max(owed.values())
        return Wants([] if can_wait and not reranked else new, reranked)

    def _in_safe_form(self, want: Wanted) -> Wanted:
        """Asks for the raw form of what has failed twice: the sender's packed copy may be damaged."""
        entry = self._postponed.get(want.key)
        failed_again = entry and entry.reason == _WRONG_BYTES and entry.failures > 1
        return replace(want, form=RAW) if failed_again else want

    async def _read(self, chunks: AsyncIterator[bytes]) -> bool:
        head, unchecked = None, _SPACE_CHECK_BYTES
        try:
            with closing(self._partials.writer()) as writer:
                async for item in frames.records(chunks, self._record_arrival):
                    if isinstance(item, Head):
                        writer.close()
                        head, want = item, self._want(item.key)
                        # It came another way meanwhile, or was never the peer's to send.
                        if want is None or head.key in self._committing_keys:
                            return False
                        if head.missing:
                            self._postpone(head.key, Message(head.missing))
                            continue
                        unchecked += head.size
                        # A full clinic must still hear what the reader found.
                        if unchecked >= _SPACE_CHECK_BYTES and not want.is_report:
                            await asyncio.to_thread(self._archive.ensure_space)
                            unchecked = 0
                        writer.begin(head, want.size)
                    else:
                        writer.write(item)
                    if arrival := writer.take_if_whole():
                        self._queue_commit(arrival)
        except (OutOfSpace, Unusable) as error:
            if head is None:
                raise BadCall("A stream of objects starts with a head.") from None
            self._ran_out |= isinstance(error, OutOfSpace)
            self._postpone(head.key, error.message)
            return False
        return True

    def _queue_commit(self, arrival: Arrival) -> None:
        self._committing_keys.add(arrival.key)
        is_urgent = self._asked.pop(arrival.key, LAST_RANK) < URGENT_RANKS
        self._window = min(self._window + 1, _MOST_ASKED)
        if arrival.size > _CHECKED_ALONE_BYTES:
            work = self._commit([arrival])
        else:
            self._arrivals[is_urgent].append(arrival)
            if len(self._arrivals[is_urgent]) > 1:
                return
            work = self._commit_waiting(is_urgent)
        task = asyncio.create_task(work)
        self._committing.add(task)
        task.add_done_callback(self._committing.discard)

    async def _commit_waiting(self, is_urgent: bool) -> None:
        """Stores arrivals in batches, beside the reading. It goes on after a cut."""
        while waiting := self._arrivals[is_urgent]:
            async with nullcontext() if is_urgent else self._commit_slots:
                batch = waiting[:_MOST_ASKED]
                await self._commit(batch)
            del waiting[: len(batch)]

    async def _commit(self, batch: list[Arrival]) -> None:
        try:
            failed = await asyncio.to_thread(self._partials.commit, batch)
            reason = _WRONG_BYTES
        except Exception as error:
            log.warning("Objects from %s could not be stored: %s", self._peer.name, loggable(error))
            failed = batch
            reason = (
                error.message
                if isinstance(error, OutOfSpace)
                else message("The receiver could not store it.")
            )
        self._committing_keys.difference_update(arrival.key for arrival in batch)
        for arrival in failed:
            self._postpone(arrival.key, reason)

    def _want(self, key: Key) -> Want | None:
        return self._archive.index.feeds.want(self._peer.name, *key)

    def _postpone(self, key: Key, reason: Message) -> None:
        earlier = self._postponed.get(key)
        failures = earlier.failures if earlier else 0
        self._postponed[key] = _Postponed(reason, failures + 1, time.monotonic() + _BACKOFF.delay(failures))
        log.debug("Object %s from %s is postponed: %s", key[1], self._peer.name, reason)
        self._asked.pop(key, None)
        self._events.send([self._peer.name])
