"""Takes in every bundle on a drive that is meant for this node, by the same rules as over a link."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import msgspec

from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import site_of
from edgenode.model.errors import BadCall, Refused
from edgenode.runtime.events import EventBus
from edgenode.storage.durable import needing_space
from edgenode.sync import messages
from edgenode.sync.catalog import withdrawal
from edgenode.sync.catalog.endpoints import START, LocalCatalog
from edgenode.sync.courier import bundle, contents, release, trips
from edgenode.sync.courier.bundle import Record
from edgenode.sync.courier.contents import Documents, Manifest, Object
from edgenode.sync.fleet import sites
from edgenode.sync.messages import JSON, PACKED_JSON, Join
from edgenode.sync.objects.partials import Arrival, Partials
from edgenode.sync.trust import invitations, peers
from edgenode.sync.trust.handshake import handle_hello, handle_welcome
from edgenode.sync.trust.peers import Peer

_SEQUENCES_KEPT = 20
_OBJECTS_AT_ONCE = 32
# What a container's table may add to an object that hardly shrank.
_SIZE_SLACK = 1.01, 4096

Records = Iterator[tuple[Record, bytes]]


@dataclass
class Unpacked:
    peer: str
    documents: int = 0
    objects: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    is_damaged: bool = False


class _Placed(msgspec.Struct):
    study: str = ""


async def unpack(local: LocalNode, drive: Path) -> list[Unpacked]:
    results = _accept_joiners(local, drive)
    peers.refresh_feeds(local)
    for peer in peers.all_peers(local):
        if not peer.revoked:
            _, inward = contents.channels(local, peer)
            for folder in inward.bundles(drive):
                results.append(await _Unpacking(local, peer).run(bundle.read(folder, inward)))
    if results and (problem := release.take(local, drive)):
        results[-1].refused[str(problem)] += 1
    return results


def _accept_joiners(local: LocalNode, drive: Path) -> list[Unpacked]:
    """Accepts the join requests on a drive, and returns those that failed. A failure blocks nothing else."""
    failed = []
    for name, secret_hash in peers.private(local).rows("SELECT name, secret_hash FROM invitations"):
        channel = contents.joining_channel(secret_hash)
        for folder in channel.bundles(drive)[:1]:
            kind, payload = next(bundle.read(folder, channel), (Record.LOST, b""))
            if kind is not Record.MANIFEST:
                failed.append(Unpacked(name, is_damaged=True))
                continue
            try:
                invitations.accept(local, messages.decode(payload, JSON, Join))
            except (BadCall, Refused) as error:
                failed.append(Unpacked(name, refused=Counter([str(error)])))
    return failed


class _Unpacking:
    def __init__(self, local: LocalNode, peer: Peer) -> None:
        self._local = local
        self._catalog = LocalCatalog(local, EventBus(), peer)
        self._result = Unpacked(peer.name)

    async def run(self, records: Records) -> Unpacked:
        kind, payload = next(records, (Record.LOST, b""))
        if kind is not Record.MANIFEST:
            self._result.is_damaged = True
            return self._result
        manifest = messages.decode(payload, PACKED_JSON, Manifest)
        is_news = manifest.number > trips.load(self._local, self._catalog.peer.name).seen
        if is_news:
            self._take_manifest(manifest)
        first = await self._take_catalog(records, manifest, is_news)
        arriving = self._objects(records, first)
        while self._commit(arriving):
            pass
        return self._result

    def _take_manifest(self, manifest: Manifest) -> None:
        local, peer = self._local, self._catalog.peer
        if peer.side == "child" and manifest.hello:
            self._result.refused.update(map(str, handle_hello(local, peer, manifest.hello).values()))
            if manifest.health:
                sites.record(local, peer, manifest.health, by_courier=True)
        elif peer.side == "parent" and manifest.welcome:
            handle_welcome(local, peer.name, manifest.welcome)
        state = trips.load(local, peer.name)
        # After a restore our count may have gone back, and the peer would take new bundles for old.
        packed = max(state.packed, manifest.seen)
        trips.save(local, peer.name, trips.Trips(packed, state.seen, manifest.reached))

    async def _take_catalog(self, records: Records, manifest: Manifest, is_news: bool) -> Object | None:
        """Stores the bundle's documents. Returns the first object, if damage made it read that far."""
        local, peer, result = self._local, self._catalog.peer, self._result
        for kind, payload in records:
            if kind is Record.DOCUMENTS:
                batch = messages.decode(payload, PACKED_JSON, Documents)
                if is_news and peer.side == "parent":
                    withdrawal.withdraw(local, peer, batch.withdrawn)
                documents = batch.docs if is_news else list(filter(self._is_still_ours, batch.docs))
                refused = await self._catalog.put(documents)
                result.documents += len(documents) - len(refused)
                result.refused.update(map(str, refused.values()))
            elif kind is Record.CATALOG_END:
                if is_news and not result.is_damaged:
                    await self._advance(manifest, payload.decode(errors="replace"))
                break
            elif kind is Record.OBJECT:
                return messages.decode(payload, JSON, Object)
            else:
                result.is_damaged = True
        return None

    async def _advance(self, manifest: Manifest, last: str) -> None:
        """Moves the checkpoint on, unless documents were refused or missed, and so must come again."""
        catalog = self._catalog
        trips.record_seen(self._local, catalog.peer.name, manifest.number)
        if not self._result.refused and manifest.since in (START, *await contents.reached(catalog)):
            sequences = [last, *await contents.recorded(catalog, contents.CHECKPOINT)][:_SEQUENCES_KEPT]
            history = [{"recorded_seq": sequence} for sequence in sequences]
            await catalog.set_checkpoint(contents.CHECKPOINT, {"history": history})

    def _is_still_ours(self, raw: msgspec.Raw) -> bool:
        """Whether a document's study is still in scope. An old bundle must not bring one back."""
        peer, study = self._catalog.peer, ""
        with suppress(msgspec.DecodeError, RecursionError):
            study = msgspec.json.decode(raw, type=_Placed).study
        if peer.side == "child" or site_of(study) in peers.own_sites(self._local, peer.scope.project):
            return True
        return self._catalog.archive.index.feeds.has_study(peer.name, study)

    def _objects(self, records: Records, head: Object | None) -> Iterator[tuple[Object, Iterator[bytes]]]:
        """Each object with its pieces, which end early where a record is lost."""
        following: list[Object] = [head] if head else []

        def pieces() -> Iterator[bytes]:
            is_whole = True
            for kind, payload in records:
                if kind is Record.OBJECT:
                    following.append(messages.decode(payload, JSON, Object))
                    return
                if kind is not Record.DATA:
                    is_whole, self._result.is_damaged = False, True
                elif is_whole:
                    yield payload

        if not following:
            _drain(pieces())
        while following:
            yield following.pop(), (body := pieces())
            _drain(body)

    def _commit(self, arriving: Iterator[tuple[Object, Iterator[bytes]]]) -> bool:
        """Stores the next few objects. False once there are no more."""
        archive, peer = self._catalog.archive, self._catalog.peer
        arrivals, is_any = [], False
        with ExitStack() as stack:
            for head, pieces in islice(arriving, _OBJECTS_AT_ONCE):
                is_any = True
                want = archive.index.feeds.want(peer.name, head.study, head.digest)
                if want and head.size <= want.size * _SIZE_SLACK[0] + _SIZE_SLACK[1]:
                    archive.ensure_space()
                    path = stack.enter_context(archive.scratch())
                    _write(path, pieces, head.size)
                    form = Form.PACKED if head.packed else Form.RAW
                    arrivals.append(Arrival(head.study, head.digest, want.size, form, path))
            wrong = Partials(self._local, peer).commit(arrivals)
        self._result.objects += len(arrivals) - len(wrong)
        self._result.is_damaged |= bool(wrong)
        return is_any


def _write(path: Path, pieces: Iterator[bytes], size: int) -> None:
    with needing_space(), path.open("wb") as file:
        for piece in pieces:
            if file.write(piece) and file.tell() > size:
                break


def _drain(pieces: Iterator[bytes]) -> None:
    for _ in pieces:
        pass
