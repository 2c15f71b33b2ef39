"""Packs an archive's objects, and deletes a raw copy once the stored packed one has been verified."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO
from weakref import WeakValueDictionary

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.dicom.packing import container, packer
from edgenode.index.holdings import ObjectClass
from edgenode.index.queries.objects import ObjectRow
from edgenode.model.errors import Corrupt, NewerFormat, NotFound
from edgenode.runtime.process_pool import CodecPool, WorkerDied, codec_pool, foreground_pool
from edgenode.storage.durable import needing_space

SMALLEST_BYTES = 4096
"""Anything up to this takes one block of the disk anyway."""
_WORTHWHILE = 0.99

threads = ThreadPoolExecutor(32, "packing")
"""For the functions here, which mostly wait for their blocks to have a turn in a worker."""

_locks: WeakValueDictionary[tuple[str, str], threading.Lock] = WeakValueDictionary()
_locks_lock = threading.Lock()


def add_packed(archive: Archive, digest: str, effort: packer.Effort = packer.THOROUGH) -> bool:
    """Stores the packed form beside the raw one. False if it is there already, or would save nothing."""
    with _lock_for(archive, digest):
        return _forms(archive, digest) == {Form.RAW} and _pack(archive, digest, foreground_pool, effort)


def replace_raw_with_packed(archive: Archive, digest: str) -> None:
    """Leaves only the packed form, if that is shorter and reads back from the store as the object.

    The raw cache gets the bytes that were read back.
    """
    with _lock_for(archive, digest):
        if _prove(archive, digest) or (_pack(archive, digest, codec_pool) and _prove(archive, digest)):
            with archive.removal_lock():
                # If it was evicted and stored again since the proof, the raw copy is the only one.
                if Form.PACKED in _forms(archive, digest):
                    archive.blobs.delete([digest], [Form.RAW])


def cache_raw(archive: Archive, digest: str) -> None:
    """Unpacks an object into the raw cache, if it rests packed only and there is room."""
    if not archive.blobs.raw_cache.path(digest).exists() and archive.has_raw_room(0):
        with _lock_for(archive, digest):
            if _forms(archive, digest) == {Form.PACKED}:
                _prove(archive, digest)


def unpacks_to(
    archive: Archive,
    packed: BinaryIO,
    digest: str,
    copy: Path,
    size: int | None = None,
    *,
    is_awaited: bool = False,
) -> bool:
    """Whether a container gives the object. If the raw cache has room, `copy` gets the bytes."""
    is_copying = False

    def write(data: bytes) -> None:
        nonlocal is_copying
        try:
            if is_copying:
                with copy.open("ab") as file:
                    file.write(data)
        except OSError:  # a cache is no reason to fail
            is_copying = False
            copy.unlink(missing_ok=True)

    try:
        is_copying = archive.has_raw_room(sum(entry.size for entry in container.read_table(packed, size)))
        return packer.digest_of(packed, size, foreground_pool if is_awaited else codec_pool, write) == digest
    except (Corrupt, NewerFormat, WorkerDied):
        return False


def _prove(archive: Archive, digest: str) -> bool:
    """Whether the stored packed form gives the object. The raw cache gets the bytes."""
    with (
        suppress(NotFound),
        archive.blobs.open_form(digest, Form.PACKED) as packed,
        archive.scratch() as copy,
    ):
        if unpacks_to(archive, packed, digest, copy):
            with archive.removal_lock():
                if copy.exists() and archive.blobs.present([digest]):
                    archive.blobs.raw_cache.add(digest, copy)
            return True
    return False


def _pack(archive: Archive, digest: str, pool: CodecPool, effort: packer.Effort = packer.THOROUGH) -> bool:
    blobs = archive.blobs
    with archive.scratch() as path, blobs.open_form(digest, Form.RAW) as raw:
        if packer.is_incompressible(raw):
            return False
        with needing_space(), path.open("wb") as target:
            packed = packer.pack(raw, target, effort, pool)
        if packed.digest != digest:
            blobs.report_damage(digest)
            raise Corrupt(
                "Object {digest} is damaged, and was not packed. Run `edgenode check`.", digest=digest
            )
        if packed.length > _WORTHWHILE * raw.tell():
            return False
        with archive.removal_lock():
            # An object that was erased or evicted meanwhile must not come back.
            if not blobs.present([digest]):
                return False
            blobs.put({digest: path}, Form.PACKED)
    return True


def _forms(archive: Archive, digest: str) -> set[Form]:
    return set(archive.blobs.forms([digest]).get(digest, ()))


def _lock_for(archive: Archive, digest: str) -> threading.Lock:
    """The lock for packing one object. Several links and the background work may all want it packed."""
    with _locks_lock:
        return _locks.setdefault((archive.origin, digest), threading.Lock())


def is_worth_packing(item: ObjectRow) -> bool:
    return item.size > SMALLEST_BYTES and item.object_class != ObjectClass.PREVIEW
