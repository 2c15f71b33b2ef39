"""A link to one parent: four streams (catalog and objects, up and down) that each survive any cut."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from edgenode.archive.local_node import LocalNode
from edgenode.model.backoff import Backoff
from edgenode.model.errors import Cloned, EdgenodeError, Refused
from edgenode.model.message import Message, message
from edgenode.runtime.events import EventBus
from edgenode.sync import releases
from edgenode.sync.activity import Activity
from edgenode.sync.catalog import summaries, withdrawal
from edgenode.sync.catalog.endpoints import LocalCatalog, RemoteCatalog
from edgenode.sync.catalog.replicator import Replicator
from edgenode.sync.catalog.urgent import UrgentCopier
from edgenode.sync.client import Client, LinkDown, NewSession, Stalled, Unreachable
from edgenode.sync.courier import trips
from edgenode.sync.custody import Custody
from edgenode.sync.fleet import diagnostics
from edgenode.sync.fleet.sending import Reporter
from edgenode.sync.lifecycle.links import finish_move
from edgenode.sync.messages import MAX_BATCH, Studies, Welcome, as_reasons
from edgenode.sync.objects import partials, transfer
from edgenode.sync.objects.receiver import Receiver
from edgenode.sync.objects.sender import Sender
from edgenode.sync.policy import Policy
from edgenode.sync.tasks import Tasks
from edgenode.sync.trust import clones, peers
from edgenode.sync.trust.handshake import handle_welcome, is_lazy, opening_hello
from edgenode.sync.trust.peers import Peer

# With jitter, so that the clinics of a hub that comes back do not all call at once.
BACKOFF = Backoff(0.25, 30, jitter=True)
_AFTER_CUT_SECONDS = 0.02
_STREAMS = 4
_URGENT_STREAMS = {"urgent up", "urgent down"}
_LEAVING_SECONDS = 3
_SURELY_FAR_HELLO_SECONDS = 1.5

log = logging.getLogger(__name__)

Step = Callable[[], Awaitable[None]]


class Link:
    def __init__(
        self, local: LocalNode, events: EventBus, peer: Peer, policy: Policy, activity: Activity
    ) -> None:
        self._local = local
        self._events = events
        self._peer = peer
        self._policy = policy
        self._activity = activity
        self._receiver = Receiver(local, events, peer, partial(is_lazy, local))
        self._sender = Sender(local, peer)
        self._urgent_up: UrgentCopier | None = None
        self._failures = 0
        self._was_cut = False
        self._logged = ""

    async def run(self) -> None:
        """Keeps the link up. It never returns, and never raises."""
        async with Client(self._local, self._peer, self._activity) as client:
            session, steps = "", {}
            while True:
                try:
                    seconds = await self._handshake(client)
                    if session != client.session:
                        session, steps = client.session, self._steps(client)
                    await self._run_streams(client, steps, seconds)
                except NewSession:
                    await asyncio.sleep(BACKOFF.delay(0))
                except Exception as error:
                    if isinstance(error, Refused):
                        await asyncio.to_thread(self._record_refusal, error)
                    if isinstance(error, Stalled):
                        await client.drop_connections()
                    self._was_cut = not isinstance(error, Stalled | Unreachable)
                    self._activity.fail(_reason(error))
                    self._log(f"The link to {self._peer.name} is down. {self._activity.why}")
                    await asyncio.sleep(BACKOFF.delay(self._failures))
                    self._failures += 1

    async def _handshake(self, client: Client) -> float:
        """Says hello, and returns the seconds that the answer took."""
        local, name = self._local, self._peer.name
        client.session = ""
        hello, began = await asyncio.to_thread(opening_hello, local, self._peer), time.monotonic()
        # Each stream needs a connection, and each new one two round trips. A link that cuts is spared them.
        async with client.connecting(0 if self._was_cut else _STREAMS - 1):
            welcome = await client.call("POST", "/v1/hello", Welcome, hello)
        client.session = client.last_session
        self._failures, self._was_cut, seconds = 0, False, time.monotonic() - began
        self._log(f"The link to {name} is up.")
        self._activity.problems = as_reasons(welcome.refused, welcome.refused_messages)
        await asyncio.to_thread(handle_welcome, local, name, welcome)
        if hello.copy:
            await asyncio.to_thread(clones.accepted, local, self._peer, hello.copy)
        return seconds

    async def _run_streams(self, client: Client, steps: dict[str, Step], hello_seconds: float) -> None:
        """Runs until one fails. Only urgent studies go while the link is timed, which traffic would upset."""
        async with Tasks() as tasks:
            for name in _URGENT_STREAMS & steps.keys():
                tasks.start(self._retry_forever(name, steps[name]))
            if self._urgent_up:
                await self._urgent_up.head_start()
            if client.round_trip == math.inf and hello_seconds < _SURELY_FAR_HELLO_SECONDS:
                await client.time_round_trip()
            others = [name for name in steps if name not in _URGENT_STREAMS]
            streams = [tasks.start(self._retry_forever(name, steps[name])) for name in others]
            await tasks.result(streams[0])

    def _record_refusal(self, error: Refused) -> None:
        """A parent that shuts this node out would not give images back, so nothing is evicted on its word."""
        with suppress(EdgenodeError):
            if isinstance(error, Cloned):
                clones.stopped(self._local, self._peer, error.message)
            else:
                peers.void_receipts(self._local, self._peer.name)

    def _steps(self, client: Client) -> dict[str, Step]:
        local, peer, policy, activity = self._local, self._peer, self._policy, self._activity
        here = LocalCatalog(local, self._events, peer)
        there = RemoteCatalog(client, partial(trips.record_seen, local, peer.name))
        on_both: set[str] = set()
        reconcile = partial(self._reconcile, client)
        up = Replicator(local, peer.name, "push", (here, there), on_both)
        down = Replicator(local, peer.name, "pull", (there, here), on_both, self._drop, reconcile)
        comparer = summaries.Comparer(local, self._events, peer, client, up.copy, down.copy, reconcile)
        custody = Custody(local, self._events, peer, client, up.copy, comparer.pull_study)
        steps: dict[str, Step] = {
            "catalog up": up.step,
            "catalog down": down.step,
            "summary": comparer.step,
            "objects up": partial(transfer.push, local, self._sender, client, policy, activity),
            "objects down": partial(transfer.pull, local, self._receiver, client, policy, activity),
            "questions": custody.answer_questions,
        }
        # A retiring parent takes the arrival of our last receipt to mean that all before it have come.
        self._urgent_up = None if peer.node in peer.retiring else UrgentCopier(up, here.urgent_changes)
        if self._urgent_up:
            steps["urgent up"] = self._urgent_up.step
        if "urgent" in client.features:
            steps["urgent down"] = UrgentCopier(down, there.urgent_changes).step
        if peer.upgraded:
            steps["leftovers"] = custody.keep_handing_in
            steps["refusals"] = partial(custody.report_refusals, activity)
        if peer.upgraded and not peer.scope.project:
            steps["health"] = partial(Reporter(local, peer.name).step, client)
            steps["diagnostics"] = partial(diagnostics.send, local, self._events, peer.name, client)
            steps["release"] = partial(releases.fetch, local, peer.name, client, policy)
        if peer.leaving:
            steps["leaving"] = partial(self._keep_leaving, client, comparer)
        return steps

    async def _keep_leaving(self, client: Client, comparer: summaries.Comparer) -> None:
        await asyncio.sleep(_LEAVING_SECONDS)
        await finish_move(self._local, self._peer, client, comparer.compare)

    async def _retry_forever(self, name: str, step: Step) -> None:
        """Repeats one stream's step. A cut is retried at once while the link carries bytes.

        Any other error backs off this stream alone.
        """
        activity, failures, progress = self._activity, 0, -1
        while True:
            try:
                await step()
                failures = 0
                activity.problems.pop(name, None)
            except (NewSession, Stalled, Refused):
                raise
            except LinkDown:
                if progress == activity.sent + activity.received:
                    raise
                progress = activity.sent + activity.received
                await asyncio.sleep(_AFTER_CUT_SECONDS)
            except Exception as error:
                activity.problems[name] = _reason(error)
                failures += 1
                await asyncio.sleep(BACKOFF.delay(failures))

    async def _drop(self, studies: list[str], *, trust_receipts: bool = True) -> None:
        local, peer = self._local, self._peer
        # A parent that can be asked says itself when it has our work.
        trusting = trust_receipts and not peer.upgraded
        await asyncio.to_thread(withdrawal.withdraw, local, peer, studies, trust_receipts=trusting)
        self._events.send([peer.name])
        await asyncio.to_thread(partials.clear_unwanted, local.archive_for(peer.scope.project))

    async def _reconcile(self, client: Client) -> None:
        """Asks the parent which shared studies are now out of scope, and drops them.

        When the checkpoints disagree, a withdrawal may have been missed.
        """
        offered = await asyncio.to_thread(withdrawal.offered, self._local, self._peer)
        for start in range(0, len(offered), MAX_BATCH):
            asked = Studies(offered[start : start + MAX_BATCH])
            outside = await client.call("POST", "/v1/studies/outside", Studies, asked)
            await self._drop(outside.studies, trust_receipts=False)

    def _log(self, message: str) -> None:
        if message != self._logged:
            log.info("%s", message)
        self._logged = message


def _reason(error: Exception) -> Message:
    if isinstance(error, EdgenodeError):
        return error.message
    log.error("A link met an unexpected error, and tries again.", exc_info=error)
    return message("An unexpected {error}. The node's log has the details.", error=type(error).__name__)
