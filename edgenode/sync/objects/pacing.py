"""Keeps the queue of a slow link short while objects cross it, so that calls and browsing still work.

Left alone, TCP fills whatever buffer a modem has, often seconds of it. A round trip above the least one seen
shows that queue, and the rate is then capped at about what the link delivers.
"""

import math
from collections import deque
from dataclasses import dataclass

_TARGET_SECONDS = 0.06
# On a very slow link a few packets take longer than the target, and TCP needs them under way.
_TARGET_PACKETS = 3
_LEAST_GAIN, _MOST_GAIN, _CALM_GAIN = 0.4, 1.25, 2.0
_HELD_GAIN = 1.1
_LONG_QUEUE_TARGETS = 4
_LEAST_CAP = 2000
_RATE_SECONDS = 1.0
_BEST_RATE_SECONDS = 5.0
_PATIENCE_SECONDS, _PATIENCE_TRIPS = 2.0, 6
_SLOWED_SHARE, _FORGETTING = 0.75, 0.1
_COMPETING_SECONDS = 60


@dataclass(frozen=True)
class Sample:
    """The connections of one stream at one moment."""

    at: float
    delivered_bytes: int
    """Since the stream began."""
    flying_bytes: int
    round_trip: float
    least_round_trip: float
    packet_bytes: int


class Pacer:
    """Decides one sender's cap. It outlives a stream, so that the next one need not overshoot to learn it."""

    def __init__(self) -> None:
        self.cap: float | None = None
        """Bytes a second."""
        self.rate = 0.0
        """The most that the link has delivered lately."""
        self.is_queueing = False
        self._samples: deque[Sample] = deque()
        self._rates: deque[tuple[float, float]] = deque()
        self._peak_rate = self._futile_seconds = self._queued_at = self._competing_until = 0.0

    def begin(self, now: float) -> None:
        self._samples.clear()
        self._queued_at = now

    def update(self, sample: Sample) -> None:
        now, least = sample.at, sample.least_round_trip
        # With nothing newly delivered, the round trip is an old one.
        if self._samples and sample.delivered_bytes == self._samples[-1].delivered_bytes:
            return
        step = min(now - self._samples[-1].at, _RATE_SECONDS) if self._samples else 0
        self._measure_rate(sample)
        if not self.rate:
            return
        target = _TARGET_SECONDS + _TARGET_PACKETS * sample.packet_bytes / self.rate
        queue = sample.round_trip - least
        if queue > _LONG_QUEUE_TARGETS * target:  # the line is surely full, so what it did before is no guide
            self._rates = deque([self._rates[-1]])
            self.rate = self._rates[0][1]
        patience = _PATIENCE_SECONDS + _PATIENCE_TRIPS * sample.round_trip
        self.is_queueing = queue > target
        self._give_up_if_futile(now, step, patience, is_delayed=queue > 1.5 * target)
        # The round trip shows only late that a queue has drained. What is under way shows it at once.
        trip = min(sample.round_trip, max(least, sample.flying_bytes / self.rate))
        gain = min(max((least + target) / trip, _LEAST_GAIN), _MOST_GAIN)
        if now < self._competing_until:
            self.cap = None
        elif queue > target / 2:
            self._queued_at = now
            if self.cap or self.is_queueing:
                self.cap = max(self.rate * gain, _LEAST_CAP)
        elif self.cap:
            self.cap = max(self.cap, self.rate * (_CALM_GAIN if now - self._queued_at > patience else gain))

    def hold(self, now: float) -> bool:
        """Caps the rate at about what it is now. False if that is unknown, or no cap should be set."""
        if not self.rate or now < self._competing_until:
            return False
        self.cap, self._queued_at = min(self.cap or math.inf, self.rate * _HELD_GAIN), now
        return True

    def _give_up_if_futile(self, now: float, step: float, patience: float, *, is_delayed: bool) -> None:
        """A delay that stays while we slow down is jitter, or another program's. Images must not starve."""
        self._peak_rate = max(self.rate, self._peak_rate * math.exp(-step / _COMPETING_SECONDS))
        is_slowed = now >= self._competing_until and self._rates[-1][1] < _SLOWED_SHARE * self._peak_rate
        change = step if is_delayed and is_slowed else -step * _FORGETTING
        self._futile_seconds = max(0, self._futile_seconds + change)
        if self._futile_seconds > patience:
            self._competing_until, self._futile_seconds = now + _COMPETING_SECONDS, 0

    def _measure_rate(self, sample: Sample) -> None:
        samples, rates = self._samples, self._rates
        samples.append(sample)
        while len(samples) > 2 and sample.at - samples[1].at >= _RATE_SECONDS:
            samples.popleft()
        if (seconds := sample.at - samples[0].at) >= _RATE_SECONDS / 2:
            rates.append((sample.at, (sample.delivered_bytes - samples[0].delivered_bytes) / seconds))
            while sample.at - rates[0][0] > _BEST_RATE_SECONDS:
                rates.popleft()
            self.rate = max(rate for _, rate in rates)
