"""Estimates a link's throughput, and chooses the compression that is worth its CPU time."""

import math

from edgenode.runtime.process_pool import CORES
from edgenode.sync.objects.frames import MAX_RECORD_BYTES, Distance

# In bytes a second. A core packs some 5 MB a second, and Zstandard alone would have halved them.
_WAIT_FOR_PACKING_BELOW = 2_000_000 * CORES
# Beyond these, the receiver's unpacking and the sender's compressing are slower than the link.
_PACKED_BELOW = 15_000_000
_COMPRESSED_BELOW = 60_000_000
_SLOW_RATE = 100_000
_START_SECONDS = 2  # for the codec's processes
_MEMORY_BYTES = 2 << 20
# Buffers swallow the start of any stream at once, so a far link counts as slow until it has taken this.
_PROOF_BYTES = 640 << 10
_SMALLEST_PIECE_BYTES = 32 << 10
_PIECES_PER_SECOND = 16


class ThroughputEstimator:
    """A decaying average of bytes per second. Only time spent blocked on the link counts."""

    def __init__(self) -> None:
        self._bytes = self._seconds = 0.0
        self._is_metered = False

    def begin(self, distance: Distance) -> None:
        self._is_metered = distance == "metered"
        if distance != "near":
            slow = _PROOF_BYTES / _WAIT_FOR_PACKING_BELOW
            self._bytes, self._seconds = 0, max(self._seconds, slow)

    def record_send(self, size: int, seconds: float) -> None:
        kept = math.exp(-size / _MEMORY_BYTES)
        self._bytes, self._seconds = self._bytes * kept + size, self._seconds * kept + seconds

    @property
    def waits_for_packing(self) -> bool:
        return self._is_below(_WAIT_FOR_PACKING_BELOW)

    def max_packing_wait(self, size: int) -> float:
        """The seconds to wait for an object to be packed, which on a busy machine can take very long."""
        if self._is_metered:
            return math.inf
        rate = max(self._bytes / self._seconds if self._seconds else math.inf, _SLOW_RATE)
        # Packing saves about a quarter of the raw size, and bytes are worth some more time than they take.
        return 0.75 * size / rate + (0 if self._bytes else _START_SECONDS)

    @property
    def prefers_packed(self) -> bool:
        return self._is_below(max(_PACKED_BELOW, _WAIT_FOR_PACKING_BELOW))

    @property
    def level(self) -> int | None:
        """The Zstandard level for bytes that are not packed, or None to send them as they are."""
        if self.waits_for_packing:
            return 9
        return 1 if self._is_below(_COMPRESSED_BELOW) else None

    @property
    def piece_bytes(self) -> int:
        """How much to send before looking whether something else has become more pressing."""
        size = self._bytes / self._seconds / _PIECES_PER_SECOND if self._seconds else MAX_RECORD_BYTES
        return int(min(max(size, _SMALLEST_PIECE_BYTES), MAX_RECORD_BYTES))

    def _is_below(self, rate: int) -> bool:
        return self._is_metered or self._bytes < rate * self._seconds
