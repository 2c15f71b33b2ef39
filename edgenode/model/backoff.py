"""How long to wait before trying something again."""

import random
from dataclasses import dataclass

_MAX_DOUBLINGS = 32


@dataclass(frozen=True)
class Backoff:
    """A delay in seconds that doubles with each failure, from `first` up to `longest`."""

    first: float
    longest: float
    jitter: bool = False
    """Shortens each delay by up to half, so that many callers do not all retry at the same moment."""

    def delay(self, earlier_failures: int) -> float:
        """The wait after a failure that followed this many others in a row."""
        seconds = min(self.longest, self.first * 2.0 ** min(earlier_failures, _MAX_DOUBLINGS))
        return seconds * random.uniform(0.5, 1) if self.jitter else seconds
