"""Threads of low priority for the packing and unpacking that a link is waiting for."""

import logging
import os
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.model.errors import EdgenodeError

CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
NICENESS = 10
_OBJECTS_AT_ONCE = 32

log = logging.getLogger(__name__)


def _step_back() -> None:
    if sys.platform == "linux":  # where each thread has a priority of its own
        os.nice(NICENESS)


# The codecs release the interpreter's lock. An object's thread only waits for those that do its blocks.
blocks = ThreadPoolExecutor(CORES, "codec", _step_back)
_objects = ThreadPoolExecutor(_OBJECTS_AT_ONCE, "pack")
_running: dict[tuple[str, str], Future[None]] = {}
_lock = threading.Lock()


def pack_soon(archive: Archive, digest: str) -> Future[None]:
    """Done when the object is packed, or cannot be. Links share the work, and it outlives their cuts."""
    key = (archive.origin, digest)

    def pack() -> None:
        try:
            if set(archive.blobs.forms([digest]).get(digest, ())) == {Form.RAW}:
                from edgenode.archive.packing import add_packed

                add_packed(archive, digest, blocks)
        except (EdgenodeError, OSError) as error:
            log.warning("Object %s travels unpacked: %s", digest, error)
        finally:
            with _lock:
                del _running[key]

    with _lock:
        if key not in _running:
            _running[key] = _objects.submit(pack)
        return _running[key]
