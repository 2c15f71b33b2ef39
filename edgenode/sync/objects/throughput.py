"""Estimates a link's throughput, and chooses the compression that is worth its CPU time."""

import math
import time

from edgenode.dicom.packing.packer import FAST, THOROUGH, Effort
from edgenode.runtime.process_pool import CORES
from edgenode.sync.objects.frames import MAX_RECORD_BYTES, Distance

# In bytes a second. A core packs some 5 MB a second, and Zstandard alone would have halved them.
_WAIT_FOR_PACKING_BELOW = 2_000_000 * CORES
# Beyond these, the receiver's unpacking and the sender's compressing are slower than the link.
_PACKED_BELOW = 15_000_000
_COMPRESSED_BELOW = 60_000_000
# Thorough packing saves a twentieth of the bytes, which above this takes longer than sending them.
_THOROUGH_BELOW = 125_000 * CORES
_SLOW_RATE = 100_000
PROBE_BYTES = 64 << 10
_START_SECONDS = 2  # for the codec's processes
_MEMORY_BYTES = 2 << 20
# Buffers swallow the start of any stream at once, so a far link counts as slow until it has taken this.
_PROOF_BYTES = 640 << 10
_SMALLEST_PIECE_BYTES = 16 << 10
_PIECES_PER_SECOND = 16
_LEAST_TIMED_BYTES = 32 << 10
_TIMED_MEMORY_BYTES = 512 << 10
_TIMED_LIFE_SECONDS = 30
_FASTEST_RATE = 10**10


class ArrivalMeter:
    """The rate at which a receiver gets bytes. A sender cannot see it through a tunnel with deep buffers."""

    def __init__(self) -> None:
        self._bytes = self._seconds = self._at = 0.0

    def record(self, size: int, seconds: float) -> None:
        kept = math.exp(-size / _TIMED_MEMORY_BYTES) if self._is_fresh(seconds) else 0
        self._bytes, self._seconds = self._bytes * kept + size, self._seconds * kept + seconds
        self._at = time.monotonic()

    @property
    def rate(self) -> int:
        """Bytes a second, or 0 if too little has come lately."""
        if self._bytes < _LEAST_TIMED_BYTES or not self._is_fresh(0):
            return 0
        return max(1, int(self._bytes / max(self._seconds, self._bytes / _FASTEST_RATE)))

    def is_news(self, told: int) -> bool:
        """Whether a sender that was told this rate might now choose otherwise."""
        rate = min(self.rate, _PACKED_BELOW)
        return bool(rate) and not rate / 1.5 < min(told, _PACKED_BELOW) < rate * 1.5

    def _is_fresh(self, waited: float) -> bool:
        return time.monotonic() - waited - self._at < _TIMED_LIFE_SECONDS


class ThroughputEstimator:
    """A decaying average of bytes per second. Only time spent blocked on the link counts.

    What the receiver has measured is a ceiling on it.
    """

    def __init__(self) -> None:
        self._bytes = self._seconds = 0.0
        self._distance: Distance = "far"
        self._arrival_rate: int | None = None
        self._was_probed = False
        self._unproved_bytes = 0

    def begin(self, distance: Distance) -> None:
        self._distance = distance
        if distance != "near":
            slow = _PROOF_BYTES / _WAIT_FOR_PACKING_BELOW
            self._bytes, self._seconds = 0, max(self._seconds, slow)

    def hear(self, arrival_rate: int | None) -> None:
        self._arrival_rate = arrival_rate
        if arrival_rate:
            self._was_probed, self._unproved_bytes = False, 0

    @property
    def is_unproved(self) -> bool:
        """Whether the receiver measures the rate, and has yet to tell it."""
        return self._arrival_rate == 0

    def begin_probe(self, size: int) -> bool:
        """Whether to time a near link before this object. It may be a local tunnel to a slow one."""
        if self._was_probed or not (self.is_unproved and self._distance == "near"):
            return False
        self._was_probed = self._unproved_bytes + size >= 2 * PROBE_BYTES
        return self._was_probed

    def record_send(self, size: int, seconds: float) -> None:
        self._unproved_bytes += size * self.is_unproved
        kept = math.exp(-size / _MEMORY_BYTES)
        self._bytes, self._seconds = self._bytes * kept + size, self._seconds * kept + seconds

    @property
    def waits_for_packing(self) -> bool:
        return self._is_below(_WAIT_FOR_PACKING_BELOW)

    @property
    def effort(self) -> Effort:
        """Until the rate is known, it is the quick one, since the link waits for the first objects."""
        is_slow = self._is_below(_THOROUGH_BELOW) and not self.is_unproved
        return THOROUGH if is_slow or self._distance == "metered" else FAST

    def max_packing_wait(self, size: int) -> float:
        """The seconds to wait for an object to be packed, which on a busy machine can take very long."""
        if self._distance == "metered":
            return math.inf
        rate = max(self._rate, _SLOW_RATE)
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
        return int(min(max(self._rate / _PIECES_PER_SECOND, _SMALLEST_PIECE_BYTES), MAX_RECORD_BYTES))

    @property
    def _rate(self) -> float:
        if self.is_unproved and (self._was_probed or self._distance != "near"):
            return 0
        own = self._bytes / self._seconds if self._seconds else math.inf
        if not self._arrival_rate:
            return own
        # Above this, the receiver measures the two CPUs more than the link.
        if self._arrival_rate >= _PACKED_BELOW:
            return max(own, _WAIT_FOR_PACKING_BELOW)
        # Until the buffers are full, the receiver's figure is the only true one.
        return min(own, self._arrival_rate) if self._bytes > _PROOF_BYTES else self._arrival_rate

    def _is_below(self, rate: int) -> bool:
        return self._distance == "metered" or self._rate < rate
