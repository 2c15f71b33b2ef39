"""Writes all that a peer has not confirmed to a drive. Nothing counts as sent until its receipt returns."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from edgenode.archive import packing
from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.dicom.streams import CHUNK_BYTES
from edgenode.model.errors import Corrupt, NotFound, OutOfSpace, Refused
from edgenode.runtime.events import EventBus
from edgenode.storage.durable import needing_space
from edgenode.sync import messages
from edgenode.sync.catalog import refusals
from edgenode.sync.catalog.endpoints import START, LocalCatalog
from edgenode.sync.courier import contents, release, trips
from edgenode.sync.courier.bundle import Record, Writer
from edgenode.sync.courier.contents import Documents, Manifest, Object
from edgenode.sync.fleet.sending import whole_report
from edgenode.sync.messages import MAX_BATCH, PACKED_JSON
from edgenode.sync.objects.outgoing import may_send
from edgenode.sync.trust import peers
from edgenode.sync.trust.handshake import hello_for, welcome_for
from edgenode.sync.trust.peers import Peer

_SPARE_BYTES = 1 << 20

Progress = Callable[[int, int], None]


@dataclass
class Packed:
    documents: int = 0
    objects: int = 0
    bytes: int = 0
    left: int = 0
    """Objects for which the drive had no room."""


async def pack(
    local: LocalNode, peer: Peer, drive: Path, progress: Progress, *, everything: bool = False
) -> Packed:
    if peer.revoked:
        raise Refused("The link to {name} was revoked, so nothing is packed for it.", name=peer.name)
    peers.refresh_feeds(local)
    catalog, state = LocalCatalog(local, EventBus(), peer), trips.load(local, peer.name)
    outward, _ = contents.channels(local, peer)
    state.packed += 1
    trips.save(local, peer.name, state)
    try:
        with needing_space():
            for earlier in outward.bundles(drive):  # this one holds whatever of theirs is still unconfirmed
                shutil.rmtree(earlier)
            if state.joining:
                _pack_joining(drive, state)
            writer = Writer(drive, outward)
            result = Packed(await _pack_catalog(writer, catalog, state, everything))
            _pack_objects(writer, catalog, result, progress, everything)
            writer.close()
        release.put(local, peer, drive)
    except OutOfSpace:
        raise OutOfSpace(
            "There is no room on {drive}. Free some, or use a larger drive.", drive=drive
        ) from None
    return result


def _pack_joining(drive: Path, state: trips.Trips) -> None:
    channel = contents.joining_channel(state.invitation_hash)
    for earlier in channel.bundles(drive):
        shutil.rmtree(earlier)
    writer = Writer(drive, channel)
    writer.write(Record.MANIFEST, state.joining)
    writer.close()


async def _pack_catalog(writer: Writer, catalog: LocalCatalog, state: trips.Trips, everything: bool) -> int:
    local, peer = catalog.local, catalog.peer
    outward = "push" if peer.side == "parent" else "pull"
    known = await contents.recorded(catalog, outward) if state.theirs is None else state.theirs
    since = START if everything else catalog.latest(known)
    manifest = Manifest(state.packed, since, await contents.reached(catalog), state.seen)
    if peer.side == "parent":
        manifest.hello = hello_for(local, peer)
        manifest.health = None if peer.scope.project else whole_report(local)
    else:
        # A new credential changes the bundles' keys, so it is agreed only over a link.
        manifest.welcome = msgspec.structs.replace(welcome_for(local, peer, {}), renew=None)
    writer.write(Record.MANIFEST, messages.encode(manifest, PACKED_JSON))

    count, revisions = 0, refusals.least_tried(local, peer.name, outward, MAX_BATCH)
    while True:
        changes = await catalog.changes(since, MAX_BATCH, 0)
        since, withdrawn = changes.last_seq, changes.withdrawn
        revisions |= {change.id: change.changes[0].rev for change in changes.results}
        while revisions or withdrawn:
            bodies = await catalog.get(revisions)
            batch = Documents([body for body in bodies.values() if body], withdrawn)
            writer.write(Record.DOCUMENTS, messages.encode(batch, PACKED_JSON))
            count, withdrawn = count + len(batch.docs), []
            revisions = {id_: rev for id_, rev in revisions.items() if id_ not in bodies}
        if not changes.pending:
            writer.write(Record.CATALOG_END, since.encode())
            return count


def _pack_objects(
    writer: Writer, catalog: LocalCatalog, result: Packed, progress: Progress, everything: bool
) -> None:
    local, peer, archive = catalog.local, catalog.peer, catalog.archive
    lacking = archive.index.feeds.objects_owed(peer.name, peer.node, lazy=peer.lazy, everything=everything)
    owed = [row for row in lacking if may_send(local, peer, *row)]
    for done, (study, digest) in enumerate(owed, 1):
        with suppress(NotFound, Corrupt):  # evicted or damaged since it was listed: it stays owed
            form, size = _smallest_form(archive, digest)
            if shutil.disk_usage(writer.folder).free < size * 1.001 + _SPARE_BYTES:
                result.left += 1
                continue
            with archive.blobs.open_form(digest, form) as stream:
                writer.write(
                    Record.OBJECT, msgspec.json.encode(Object(study, digest, form is Form.PACKED, size))
                )
                while chunk := stream.read(CHUNK_BYTES):
                    writer.write(Record.DATA, chunk)
            result.objects += 1
            result.bytes += size
        progress(done, len(owed))


def _smallest_form(archive: Archive, digest: str) -> tuple[Form, int]:
    if Form.PACKED not in archive.blobs.forms([digest]).get(digest, ()):
        with suppress(OutOfSpace):
            packing.add_packed(archive, digest)
    # A journey takes days, so damage must be found before it and not after.
    for form, size in sorted(archive.blobs.forms([digest]).get(digest, {}).items(), key=lambda item: item[1]):
        if archive.blobs.is_intact(digest, [form]):
            return form, size
    archive.blobs.report_damage(digest)
    raise Corrupt("Object {digest} is damaged.", digest=digest)
