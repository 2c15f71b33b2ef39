"""Puts a signed release on a courier's drive for a child, and takes one from it.

It is public, so not encrypted.
"""

import shutil
from contextlib import suppress
from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import EdgenodeError, OutOfSpace
from edgenode.model.message import NO_MESSAGE, Message
from edgenode.sync.fleet import sites
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer
from edgenode.upgrade import manifest
from edgenode.upgrade.store import Outdated, ReleaseStore

_FOLDER = "edgenode-release"


def put(local: LocalNode, peer: Peer, drive: Path) -> None:
    """Adds the release if the child, or a site below it, still needs it. Images have had the room first."""
    store = ReleaseStore(local)
    if peer.side != "child" or peer.scope.project or not (release := store.offered()):
        return
    below = peers.nodes_below(local, peer.name)
    found = (row.site for row in sites.listing(local) if row.site.name in below)
    if any(release.is_for(site.name, site.health.version) for site in found if site.health):
        try:
            store.copy_to(drive / _FOLDER, release)
        except OutOfSpace:
            shutil.rmtree(drive / _FOLDER, ignore_errors=True)


def take(local: LocalNode, drive: Path) -> Message:
    """Returns what is wrong with the release on the drive, if this site should have taken it."""
    store = ReleaseStore(local)
    if not (store.home.keys() and (drive / _FOLDER / manifest.MANIFEST_FILE).exists()):
        return NO_MESSAGE
    try:
        with suppress(Outdated):
            store.take_from(drive / _FOLDER)
    except EdgenodeError as error:
        return error.message
    return NO_MESSAGE
