"""The child's exchanges with a parent about who has what: before an eviction, and after a withdrawal."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

from edgenode.archive.local_node import LocalNode
from edgenode.model.backoff import Backoff
from edgenode.model.kinds import BOOKKEEPING
from edgenode.model.message import Message
from edgenode.runtime.events import SETTINGS_CHANGED, EventBus
from edgenode.runtime.parent_questions import Objects as Digests
from edgenode.sync.activity import Activity
from edgenode.sync.catalog import refusals, withdrawal
from edgenode.sync.messages import Lacking, Objects, Refusals
from edgenode.sync.trust import invitations
from edgenode.sync.trust.peers import Peer

T = TypeVar("T")

_LEFTOVERS_BACKOFF = Backoff(0.5, 60)
_REFUSALS_SECONDS = 5
_REASONS_SENT = 20


class Caller(Protocol):
    async def call(self, method: str, path: str, shape: type[T], body: Any = None) -> T: ...


class Custody:
    """One link's side of these exchanges. Each public method is a step that the link repeats."""

    def __init__(
        self,
        local: LocalNode,
        events: EventBus,
        parent: Peer,
        client: Caller,
        push: Callable[[dict[str, str]], Awaitable[int]],
        pull_study: Callable[[str], Awaitable[None]],
    ) -> None:
        """`push` sends documents, given as revisions by id, and returns how many were refused."""
        self._local = local
        self._events = events
        self._parent = parent
        self._client = client
        self._push = push
        self._pull_study = pull_study
        self._archive = local.archive_for(parent.scope.project)
        self._tries = 0
        self._reported: list[tuple[Message, int]] = []

    async def answer_questions(self) -> None:
        """Waits until some process of this node is about to evict, and asks the parent for it."""
        questions, name = self._local.parent_questions, self._parent.name
        with self._events.subscribe(SETTINGS_CHANGED) as changes:
            while not (waiting := questions.waiting(name)):
                await changes.wait()
        for number, objects in waiting.items():
            await asyncio.to_thread(questions.answer, name, number, await self.lacking(objects))

    async def lacking(self, objects: Digests) -> Digests:
        """Those of these objects that the parent does not have. Release 0.1.0 cannot be asked."""
        return (await self._ask(objects)).lacking if self._parent.upgraded else {}

    async def keep_handing_in(self) -> None:
        """Waits until a withdrawn study has work left on it, and hands that in."""
        with self._events.subscribe(self._parent.name) as changes:
            while not (self._parent.erase or self._archive.index.feeds.leftovers(self._parent.name)):
                self._tries = 0
                await changes.wait()
        if not await self.hand_in():
            await asyncio.sleep(_LEFTOVERS_BACKOFF.delay(self._tries))
            self._tries += 1

    async def hand_in(self) -> bool:
        """Sends the work that is left on withdrawn studies, and drops what has arrived. True if all has."""
        local, parent, archive = self._local, self._parent, self._archive
        if parent.erase:
            offered = withdrawal.offered(local, parent)
            await asyncio.to_thread(withdrawal.withdraw, local, parent, offered, trust_receipts=False)
        for key in archive.index.feeds.leftovers(parent.name):
            documents = await asyncio.to_thread(archive.documents, key)
            work = [document for document in documents if document.kind not in BOOKKEEPING]
            if await self._push({document.id: document.rev for document in work}):
                continue
            digests = [digest for document in work for digest, _ in document.objects]
            if not (await self._ask({key: [d for d in digests if archive.is_held(key, d)]})).wanted:
                await asyncio.to_thread(withdrawal.drop_handed_in, local, parent, key, {d.id for d in work})
                if not parent.erase:
                    # If the study came back meanwhile, replication has skipped what was still here.
                    await self._pull_study(key)
        if archive.index.feeds.leftovers(parent.name):
            return False
        if parent.erase:
            await self._client.call("POST", "/v1/leave", dict)
            await asyncio.to_thread(invitations.revoke, local, parent.name)
        return True

    async def report_refusals(self, activity: Activity) -> None:
        """Tells the parent what this node refuses from it, so that both ends show it."""
        counts = Counter(refusals.counts(self._local, self._parent.name, "pull"))
        counts.update(activity.postponed.get("pull", {}).values())
        if (now := counts.most_common(_REASONS_SENT)) != self._reported:
            await self._client.call("POST", "/v1/refused", dict, Refusals(now))
            self._reported = now
        await asyncio.sleep(_REFUSALS_SECONDS)

    async def _ask(self, objects: Digests) -> Lacking:
        asked = Objects({study: list(digests) for study, digests in objects.items()})
        return await self._client.call("POST", "/v1/objects/lacking", Lacking, asked)
