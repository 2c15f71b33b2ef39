"""An irradiation event: one exposure, or one run of the tube."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

Kind = Literal["ct", "projection", "mammography"]

# The codes of the CTDI phantoms.
PHANTOMS = {"113690": "head", "113691": "body"}


@dataclass(frozen=True, slots=True)
class Event:
    """One irradiation event, with its dose and technique."""

    identity: Hashable
    """A key that is equal in every report and image that describes this event."""
    uid: str
    kind: Kind
    source: Literal["report", "images"]
    device: str
    protocol: str
    values: dict[str, float]
    """By quantity, in the units of `units.OF_EVENTS`."""
    side: str = ""
    phantom: str = ""
    is_localizer: bool = False
