"""The replication manager: keeps a link running to each parent, and publishes every link's state."""

import asyncio
import secrets
from dataclasses import dataclass

import msgspec
from apscheduler.schedulers.base import BaseScheduler

from edgenode.runtime.events import SETTINGS_CHANGED
from edgenode.runtime.status_store import LINKS
from edgenode.settings.link import LinkSettings
from edgenode.settings.sync import SyncSettings
from edgenode.sync import activity
from edgenode.sync.activity import Activity, Notice
from edgenode.sync.link import Link
from edgenode.sync.objects import partials
from edgenode.sync.policy import Policy, window_times
from edgenode.sync.request_context import ServerState
from edgenode.sync.trust import clones, lineage, peers, rotation
from edgenode.sync.trust.handshake import hello_for, network_above
from edgenode.sync.trust.peers import Peer
from edgenode.upgrade.store import ReleaseStore

_PUBLISH_SECONDS = 1
_CLEAR_PARTIALS_MINUTES = 10


@dataclass
class _Running:
    basis: object
    task: asyncio.Task[None]


class Manager:
    def __init__(self, server: ServerState, scheduler: BaseScheduler) -> None:
        self._server = server
        self._local = server.local
        self._scheduler = scheduler
        self._policy = Policy(server.local)
        self._links: dict[str, _Running] = {}
        self._activities: dict[str, Activity] = {}
        self._windows: list[str] = []
        self._news = self._news_for_children()
        self._published = activity.notices(server.local)
        # What the last run posted is history, apart from when it last heard from each peer.
        self._published = {
            name: Notice(last_contact=old.last_contact) for name, old in self._published.items()
        }
        server.local.status_store.publish(LINKS, self._published)
        scheduler.add_job(self._clear_partials, "interval", minutes=_CLEAR_PARTIALS_MINUTES)
        scheduler.add_job(clones.clear_old_alarms, "interval", [server.local], minutes=10)
        # The windows have jobs of their own. This one is for a new month, and for a clock that was reset.
        scheduler.add_job(self._review_policy, "interval", minutes=1)

    async def keep_links(self) -> None:
        with self._server.events.subscribe(SETTINGS_CHANGED) as watch:
            try:
                while True:
                    await asyncio.to_thread(peers.refresh_feeds, self._local)
                    await asyncio.to_thread(self._update_trust)
                    self._schedule_windows()
                    await self._review_policy()
                    await watch.wait()
            finally:
                links, self._links = list(self._links.values()), {}
                for link in links:
                    link.task.cancel()
                await asyncio.gather(*(link.task for link in links), return_exceptions=True)

    async def keep_publishing(self) -> None:
        while True:
            await asyncio.sleep(_PUBLISH_SECONDS)
            for child in self._server.children.values():
                child.review()
            links = self._activities | {name: one.activity for name, one in self._server.children.items()}
            notices = {name: link.notice() for name, link in links.items()}
            for name in self._activities if self._policy.why else ():
                notices[name].problems.append(self._policy.why)
            changed = {
                name: notice for name, notice in notices.items() if notice != self._published.get(name)
            }
            traffic = {name: used for name, link in links.items() if any(used := link.take_traffic())}
            if changed or traffic:
                await asyncio.to_thread(self._local.status_store.publish, LINKS, changed)
                await asyncio.to_thread(activity.record_traffic, self._local, traffic)
                self._published |= changed
            if traffic and self._local.config.get(LinkSettings).monthly_budget_mb:
                await self._review_policy()

    async def _review_policy(self) -> None:
        await asyncio.to_thread(self._policy.review)
        self._update_links()

    def _update_links(self) -> None:
        """Starts, stops and restarts links to match the peers and the settings."""
        local = self._local
        parents = {peer.name: peer for peer in peers.parents(local)}
        bases = {name: self._basis(peer) for name, peer in parents.items()}
        for name, link in list(self._links.items()):
            if link.basis != bases.get(name) or link.task.done():
                self._links.pop(name).task.cancel()
        for name in self._activities.keys() - parents.keys():
            del self._activities[name]
        for name in parents.keys() - self._links.keys():
            state = self._activities.setdefault(
                name, Activity(self._published.get(name, Notice()).last_contact)
            )
            work = Link(local, self._server.events, parents[name], self._policy, state).run()
            self._links[name] = _Running(bases[name], asyncio.create_task(work, name=f"link to {name}"))

    def _news_for_children(self) -> tuple[object, set[object]]:
        """What a welcome tells every child, and what some of them must say hello again for."""
        local = self._local
        asked: set[object] = {*rotation.awaiting_credentials(local), *lineage.settled_claims(local)}
        return (network_above(local), rotation.pins(local), ReleaseStore(local).offered()), asked

    def _update_trust(self) -> None:
        """Switches to an announced certificate, and starts a new session if children must be told news."""
        if rotation.awaiting_certificate(self._local) == []:
            rotation.switch_certificate(self._local)
        (told, asked), self._news = self._news, self._news_for_children()
        if self._news[0] != told or self._news[1] - asked:
            self._server.session = secrets.token_hex(8)

    def _basis(self, peer: Peer) -> object:
        return (
            msgspec.structs.replace(peer, above=[], incarnations={}),
            hello_for(self._local, peer),
            self._local.archive_for(peer.scope.project).index.epoch,
            self._local.config.get(SyncSettings).proxy,
            self._policy.last_rank,
        )

    def _schedule_windows(self) -> None:
        windows = self._local.config.get(LinkSettings).bulk_windows
        if windows == self._windows:
            return
        self._windows = windows
        for job in self._scheduler.get_jobs():
            if job.name == "bulk window":
                job.remove()
        for edge in {edge for window in windows for edge in window_times(window)}:
            self._scheduler.add_job(
                self._review_policy, "cron", name="bulk window", hour=edge.hour, minute=edge.minute
            )

    def _clear_partials(self) -> None:
        for archive in self._local.open_archives().values():
            partials.clear_unwanted(archive)
