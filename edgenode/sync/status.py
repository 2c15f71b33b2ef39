"""The state of a node and its links, for `status`. Every figure comes from a summary, so it is quick."""

import os
import shutil
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime

import msgspec

from edgenode import __version__
from edgenode.admin.storage_status import storage_status
from edgenode.archive.archive import REJECTED_FOLDER, Archive
from edgenode.archive.cache.quota import DISK_ALARM
from edgenode.archive.legal_holds import KEPT_FOLDER
from edgenode.archive.local_node import LocalNode
from edgenode.index.index import BATCH
from edgenode.index.queries.feeds import Amount
from edgenode.model.canonical import Json
from edgenode.model.errors import OutOfSpace, Unavailable
from edgenode.model.message import Message, message
from edgenode.model.names import physician_keys
from edgenode.model.scope import physicians_named
from edgenode.runtime.alarms import Alarm
from edgenode.runtime.run_lock import is_running
from edgenode.settings.cache import CacheSettings
from edgenode.settings.node import NodeSettings
from edgenode.storage.durable import DISK_FULL
from edgenode.sync import activity
from edgenode.sync.activity import Notice
from edgenode.sync.catalog import refusals
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer
from edgenode.upgrade.home import Home

STATUS_VERSION = 1
# Polls alone move a few hundred bytes a second, which says nothing of how fast images would go.
_LEAST_RATE = 1000
_MAX_SPELLINGS = 50
_FULL_BELOW_BYTES = 4 << 20


class Backlog(msgspec.Struct):
    """What waits to travel one way. `bytes` is the size before packing, whole even if partly sent."""

    studies: int = 0
    objects: int = 0
    bytes: int = 0
    rate: int = 0
    seconds_left: int | None = None


class LinkMessages(msgspec.Struct):
    """A link's `why`, `problems` and `refused`, each with its code and arguments."""

    why: Message
    problems: list[Message]
    refused: list[tuple[Message, int]]


class LinkStatus(msgspec.Struct):
    name: str
    side: str
    node: str
    role: str
    project: str
    address: str
    revoked: bool
    up: bool
    why: str
    last_contact: str | None
    send: Backlog
    receive: Backlog
    oldest_unsent: str | None
    refused: dict[str, int]
    """The number of documents and objects that wait for another try, by reason."""
    problems: list[str]
    messages: LinkMessages


def status(local: LocalNode) -> Json:
    archive, running = local.archive, is_running(local.folder)
    with suppress(Unavailable, OutOfSpace):
        if not running:
            archive.index.catch_up()
        elif archive.catalog.changes(archive.index.since, BATCH).pending == 0:
            archive.index.step()  # more than that, such as a rebuild, is not ours to wait for
    studies, known, held, size, flagged = archive.index.studies.totals()
    disk = shutil.disk_usage(local.folder)
    raised = [
        {
            "key": one.key,
            "message": str(one.message),
            "since": _iso(one.since),
            **msgspec.to_builtins(one.message),
        }
        for one in alarms(local)
    ]
    return {
        "version": STATUS_VERSION,
        "edgenode": __version__,
        "name": local.name,
        "role": local.config.get(NodeSettings).role,
        "running": running,
        "studies": {"known": studies, "flagged": flagged},
        "instances": {
            "known": known,
            "held": held,
            "bytes": size,
            "clashes": archive.index.instances.count_clashes(),
            "rejected": _rejected(local),
        },
        "unindexed_documents": len(archive.index.documents.unindexed()),
        "disk": {"free": disk.free, "total": disk.total},
        "links": msgspec.to_builtins(links(local)),
        "storage": storage_status(local),
        "unclaimed_physicians": unclaimed_physicians(local),
        "alarms": raised,
    }


def links(local: LocalNode) -> list[LinkStatus]:
    notices, running = activity.notices(local), is_running(local.folder)
    return [_link(local, peer, notices.get(peer.name, Notice()), running) for peer in peers.all_peers(local)]


def link(local: LocalNode, peer: Peer) -> LinkStatus:
    return _link(local, peer, activity.notices(local).get(peer.name, Notice()), is_running(local.folder))


def alarms(local: LocalNode) -> list[Alarm]:
    """The recorded alarms, and those that follow from the folder itself: a full disk can record none."""
    found = local.alarms.all()
    is_full = shutil.disk_usage(local.folder).free < _FULL_BELOW_BYTES
    if is_full and all(alarm.key != DISK_ALARM for alarm in found):
        found.append(Alarm(DISK_ALARM, DISK_FULL, time.time()))
    if (kept := local.folder / KEPT_FOLDER).is_dir():
        words = message(
            "A study under legal hold was erased at another site. Its files are in {folder}. Move that "
            "folder somewhere safe.",
            folder=kept,
        )
        found.append(Alarm("legal-hold", words, kept.stat().st_mtime))
    if version := Home.of_this_program().failure().get("version"):
        words = message(
            "Release {version} did not work here, so the site went back to the one before.", version=version
        )
        found.append(Alarm("upgrade:failed", words, time.time()))
    if problem := local.config.problem:
        found.append(
            Alarm(
                "settings",
                message("The last good settings are still in use. {error}", error=problem),
                time.time(),
            )
        )
    return found


def unclaimed_physicians(local: LocalNode) -> dict[str, int]:
    """The spellings of referring physicians that no feed names, with their numbers of studies."""
    readers = [peer for peer in peers.all_peers(local) if peer.side == "child" and not peer.revoked]
    claimed = {key for peer in readers for key in physicians_named(peer.scope.selector)}
    if not claimed:  # this node routes nothing by physician
        return {}
    counts = local.archive.index.studies.counts_by_physician()
    return dict([item for item in counts.items() if not physician_keys(item[0]) & claimed][:_MAX_SPELLINGS])


def _link(local: LocalNode, peer: Peer, notice: Notice, running: bool) -> LinkStatus:
    if peer.revoked or not running:
        why = message("The link was revoked.") if peer.revoked else message("This node is not running.")
        if peer.erase == "done":
            why = message("The link was revoked, and the node has erased its copies.")
        notice = Notice(why=why, last_contact=notice.last_contact)
    archive = local.archive_for(peer.scope.project)
    owed, oldest_unsent = archive.index.feeds.amount_owed(peer.name)
    problems = list(notice.problems)
    if (
        peer.side == "parent"
        and peer.scope.own_studies is False
        and archive.index.studies.has_any_of_site(archive.origin)
    ):
        problems.append(
            message(
                "{name} takes only additions to the studies that it shares, not this node's own.",
                name=peer.name,
            )
        )
    problems += _changes_under_way(peer)
    refused = Counter(refusals.counts(local, peer.name)) + Counter(notice.postponed.values())
    return LinkStatus(
        name=peer.name,
        side=peer.side,
        node=peer.node,
        role=peer.role,
        project=peer.scope.project,
        address=peer.address,
        revoked=peer.revoked,
        up=notice.up,
        why=str(notice.why),
        last_contact=_iso(notice.last_contact) if notice.last_contact else None,
        send=_backlog(owed, notice.send_rate if notice.up else 0),
        receive=_backlog(_due(local, archive, peer), notice.receive_rate if notice.up else 0),
        oldest_unsent=oldest_unsent,
        refused=dict(
            sum((Counter({str(reason): count}) for reason, count in refused.items()), Counter[str]())
        ),
        problems=list(map(str, problems)),
        messages=LinkMessages(notice.why, problems, list(refused.items())),
    )


def _changes_under_way(peer: Peer) -> list[Message]:
    if peer.erase == "asked" and peer.side == "child":
        return [message("{name} has not confirmed yet that it has erased its copies.", name=peer.name)]
    if peer.leaving and not peer.revoked:
        return [
            message("This link ends once all that is only at {name} has been fetched back.", name=peer.name)
        ]
    if peer.node in peer.retiring and not peer.revoked:
        return [message("{name} is being retired. Move this node to another hub.", name=peer.name)]
    return []


def _due(local: LocalNode, archive: Archive, peer: Peer) -> Amount:
    lazy = peer.side == "parent" and local.config.get(CacheSettings).fetch == "on-demand"
    return archive.index.feeds.amount_wanted(peer.name, peer.node, lazy)


def _backlog(counts: Amount, rate: int) -> Backlog:
    studies, objects, size = counts
    seconds = 0 if not objects else -(-size // rate) if rate >= _LEAST_RATE else None
    return Backlog(studies, objects, size, rate, seconds)


def _rejected(local: LocalNode) -> int:
    folder = local.folder / REJECTED_FOLDER
    return sum(not name.endswith(".json") for name in os.listdir(folder)) if folder.is_dir() else 0


def _iso(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
