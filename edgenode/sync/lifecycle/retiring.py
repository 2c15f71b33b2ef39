"""Retires this node: hands on what exists only here, and then ends its links."""

import asyncio
from contextlib import suppress

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import EdgenodeError
from edgenode.model.message import Message, message
from edgenode.model.plan import Plan
from edgenode.runtime import retirement
from edgenode.runtime.events import EventBus
from edgenode.sync.catalog import summaries
from edgenode.sync.catalog.endpoints import LocalCatalog, RemoteCatalog
from edgenode.sync.catalog.replicator import Replicator
from edgenode.sync.client import Client
from edgenode.sync.trust import invitations, peers
from edgenode.sync.trust.peers import Peer


def only_here(local: LocalNode) -> dict[str, int]:
    """By study, how many images no node above holds. With none above, the sites below count."""
    index = local.archive.index
    index.catch_up()
    rules = index.feeds.rules().values()
    others = index.feeds.keepers() or {site for rule in rules if not rule.upstream for site in rule.sites}
    return index.objects.depending_on([local.name], others)


def plan(local: LocalNode) -> Plan:
    lines = [
        message("This node takes no new images, and the nodes below it stop counting on its copies."),
        message("It hands on what exists only here. Then all its links end. Nothing on its disk is deleted."),
    ]
    if children := [peer.name for peer in _children(local)]:
        lines.append(message("These nodes must be moved to another hub: {names}.", names=", ".join(children)))
    if not _parents(local):
        lines.append(
            message("It has no hub to hand on to. Join it to its successor first, or export its studies.")
        )
    studies = only_here(local)
    return Plan(
        [*lines, message("Studies with images that exist only here: {count}.", count=len(studies))], studies
    )


def begin(local: LocalNode) -> None:
    retirement.begin(local.private)
    local.wakeup.notify()


def cancel(local: LocalNode) -> None:
    retirement.cancel(local.private)
    local.wakeup.notify()


async def try_to_finish(local: LocalNode, *, anyway: bool = False) -> Plan | None:
    """Ends every link if nothing would be lost by it, or `anyway`. Otherwise returns what is in the way."""
    lines: list[Message] = []
    told = retirement.told(local.private)
    # A child's last receipt from before it knew must be here, since it may say that it has evicted something.
    heard = {name for name, last in told.items() if not last or local.archive.index.documents.revision(last)}
    if unaware := [
        peer.name for peer in _children(local) if peer.scope.own_studies and peer.name not in heard
    ]:
        lines.append(
            message(
                "These nodes have not heard yet, and still count on this one: {names}.",
                names=", ".join(unaware),
            )
        )
    if studies := await asyncio.to_thread(only_here, local):
        lines.append(message("Studies with images that exist only here: {count}.", count=len(studies)))
    for parent in _parents(local) if anyway or not lines else ():
        try:
            await _send_documents(local, parent)
        except EdgenodeError as error:
            lines.append(
                message("{name} may lack reports or corrections. {why}", name=parent.name, why=error)
            )
    if lines and not anyway:
        return Plan(lines, studies)
    for peer in peers.all_peers(local):
        if peer.side == "parent" and peer.upgraded and not peer.revoked:
            with suppress(EdgenodeError):
                async with Client(local, peer) as client:
                    await client.call("POST", "/v1/leave", dict)
        await asyncio.to_thread(invitations.revoke, local, peer.name)
    return None


async def _send_documents(local: LocalNode, parent: Peer) -> None:
    """Compares catalogs with a parent, and sends what it lacks. Receipts prove only that objects arrived."""
    events, refused = EventBus(), 0

    async def push(revisions: dict[str, str]) -> None:
        nonlocal refused
        refused += await up.copy(revisions)

    async def skip(*_: object) -> None:
        return None

    async with Client(local, parent) as client:
        ends = LocalCatalog(local, events, parent), RemoteCatalog(client)
        up = Replicator(local, parent.name, "push", ends, set())
        await summaries.Comparer(local, events, parent, client, push, skip, skip).compare()
    if refused:
        raise EdgenodeError("It refused {count} records. `edgenode status` says why.", count=refused)


def _parents(local: LocalNode) -> list[Peer]:
    return [peer for peer in peers.parents(local) if not peer.scope.project]


def _children(local: LocalNode) -> list[Peer]:
    children = (peer for peer in peers.all_peers(local) if peer.side == "child" and not peer.revoked)
    return [peer for peer in children if peer.role != peers.COUCHDB_CLIENT]
