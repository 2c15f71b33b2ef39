"""How a node and its links stand. Every figure is read from a summary, so it is quick on any archive."""

import os
import shutil
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime

import msgspec

from edgenode import __version__
from edgenode.admin.storage_status import storage_status
from edgenode.archive.archive import REJECTED_FOLDER, Archive
from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import WANTED
from edgenode.index.index import BATCH
from edgenode.model.canonical import Json
from edgenode.model.errors import OutOfSpace, Unavailable
from edgenode.model.names import physician_keys
from edgenode.model.scope import physicians_named
from edgenode.runtime.run_lock import is_running
from edgenode.settings.cache import CacheSettings
from edgenode.settings.node import NodeSettings
from edgenode.sync import activity
from edgenode.sync.activity import Notice
from edgenode.sync.catalog import refusals
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

STATUS_VERSION = 1
# Polls alone move a few hundred bytes a second, which says nothing of how fast images would go.
_LEAST_RATE = 1000
_MAX_SPELLINGS = 50


class Backlog(msgspec.Struct):
    """`bytes` is the size of the objects before packing, whole even if partly sent."""

    studies: int = 0
    objects: int = 0
    bytes: int = 0
    rate: int = 0
    seconds_left: int | None = None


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


def status(local: LocalNode) -> Json:
    archive, running = local.archive, is_running(local.folder)
    with suppress(Unavailable, OutOfSpace):
        if not running:
            archive.index.catch_up()
        elif archive.catalog.changes(archive.index.since, BATCH).pending == 0:
            archive.index.step()  # more than that, such as a rebuild, is not ours to wait for
    (counts,) = archive.index.db.rows(
        """SELECT count(*), total(known), total(held), total(bytes), total(flags != '[]'),
                  (SELECT count(*) FROM clashes), (SELECT count(*) FROM unindexed) FROM studies WHERE known"""
    )
    studies, known, held, size, flagged, clashes, unindexed = map(int, counts)
    disk = shutil.disk_usage(local.folder)
    alarms = [
        {"key": one.key, "message": one.message, "since": _iso(one.since)} for one in local.alarms.all()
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
            "clashes": clashes,
            "rejected": _rejected(local),
        },
        "unindexed_documents": unindexed,
        "disk": {"free": disk.free, "total": disk.total},
        "links": msgspec.to_builtins(links(local)),
        "storage": storage_status(local),
        "unclaimed_physicians": unclaimed_physicians(local),
        "alarms": alarms,
    }


def links(local: LocalNode) -> list[LinkStatus]:
    notices, running = activity.notices(local), is_running(local.folder)
    return [_link(local, peer, notices.get(peer.name, Notice()), running) for peer in peers.all_peers(local)]


def unclaimed_physicians(local: LocalNode) -> dict[str, int]:
    """The spellings of referring physicians that no feed names, with their numbers of studies."""
    readers = [peer for peer in peers.all_peers(local) if peer.side == "child" and not peer.revoked]
    claimed = {key for peer in readers for key in physicians_named(peer.scope.selector)}
    if not claimed:  # this node routes nothing by physician
        return {}
    sql = "SELECT physician, count(*) AS n FROM studies WHERE known > 0 GROUP BY physician ORDER BY n DESC"
    unclaimed = [row for row in local.archive.index.db.rows(sql) if not physician_keys(row[0]) & claimed]
    return dict(map(tuple, unclaimed[:_MAX_SPELLINGS]))


def _link(local: LocalNode, peer: Peer, notice: Notice, running: bool) -> LinkStatus:
    if peer.revoked or not running:
        why = "The link was revoked." if peer.revoked else "This node is not running."
        notice = Notice(why=why, last_contact=notice.last_contact)
    archive = local.archive_for(peer.scope.project)
    (owed,) = archive.index.db.rows(
        """SELECT count(*), total(owed), total(owed_bytes), min(nullif(began, ''))
           FROM members m INDEXED BY members_owed JOIN studies s ON s.id = m.study
           WHERE owed > 0 AND feed = (SELECT id FROM feeds WHERE name = ?)""",
        (peer.name,),
    )
    problems = list(notice.problems)
    if peer.side == "parent" and peer.scope.own_studies is False and _has_own_studies(archive):
        problems.append(
            f"{peer.name} takes only additions to the studies that it shares, not this node's own."
        )
    return LinkStatus(
        name=peer.name,
        side=peer.side,
        node=peer.node,
        role=peer.role,
        project=peer.scope.project,
        address=peer.address,
        revoked=peer.revoked,
        up=notice.up,
        why=notice.why,
        last_contact=_iso(notice.last_contact) if notice.last_contact else None,
        send=_backlog(tuple(owed)[:3], notice.send_rate if notice.up else 0),
        receive=_backlog(_due(local, archive, peer), notice.receive_rate if notice.up else 0),
        oldest_unsent=owed[3],
        refused=dict(Counter(refusals.counts(local, peer.name)) + Counter(notice.postponed.values())),
        problems=problems,
    )


def _due(local: LocalNode, archive: Archive, peer: Peer) -> tuple[float, ...]:
    lazy = peer.side == "parent" and local.config.get(CacheSettings).fetch == "on-demand"
    sql = f"SELECT count(DISTINCT s.id), count(*), total(o.size) {WANTED}"
    return tuple(archive.index.db.rows(sql, {"feed": peer.name, "node": peer.node, "lazy": lazy})[0])


def _backlog(counts: tuple[float, ...], rate: int) -> Backlog:
    studies, objects, size = map(int, counts)
    seconds = 0 if not objects else -(-size // rate) if rate >= _LEAST_RATE else None
    return Backlog(studies, objects, size, rate, seconds)


def _has_own_studies(archive: Archive) -> bool:
    return bool(
        archive.index.db.one("SELECT 1 FROM studies WHERE site = ? AND known LIMIT 1", (archive.origin,))
    )


def _rejected(local: LocalNode) -> int:
    folder = local.folder / REJECTED_FOLDER
    return sum(not name.endswith(".json") for name in os.listdir(folder)) if folder.is_dir() else 0


def _iso(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
