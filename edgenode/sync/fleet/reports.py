"""The reports of health that travel upward. docs/sync-protocol.md specifies them.

They hold numbers, kinds of alarm and AE titles, and no free text, so nothing in them can name a patient.
"""

from typing import Annotated

import msgspec

from edgenode.model.documents import NODE_NAME

REPORT_VERSION = 1
MAX_SITES = 500
"""In one report."""
MAX_ALARMS = 40
MAX_DEVICES = 12

_Name = Annotated[str, msgspec.Meta(pattern=rf"\A{NODE_NAME}\Z")]
_Word = Annotated[str, msgspec.Meta(pattern=r"\A[ -~]{0,32}\Z")]
_Kind = Annotated[str, msgspec.Meta(pattern=r"\A[a-z-]{1,32}\Z")]
_Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 60)]
_Seconds = Annotated[int, msgspec.Meta(ge=-(10**11), le=10**11)]


class Health(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a site says of itself. An age is in seconds before the measurement, so it needs no right clock."""

    version: _Word = ""
    role: _Word = ""
    disk_free: _Count = 0
    disk_total: _Count = 0
    days_until_full: _Count | None = None
    """None while the room for new images is not shrinking."""
    backlog_studies: _Count = 0
    backlog_bytes: _Count = 0
    backlog_age: _Seconds | None = None
    alarm_ages: Annotated[dict[_Kind, _Seconds], msgspec.Meta(max_length=MAX_ALARMS)] = {}
    device_ages: Annotated[dict[_Word, _Seconds | None], msgspec.Meta(max_length=MAX_DEVICES)] = {}
    """By AE title, since its last contact."""
    backup_age: _Seconds | None = None
    restarts: _Count = 0
    """In the last week."""
    overdue_cases: _Count = 0


class Site(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is known of one site. Times are by the clock of the node that holds or sends this."""

    name: _Name
    health: Health | None = None
    measured_at: _Seconds = 0
    clock_error: _Seconds | None = None
    """How far the site's clock is ahead."""
    # The rest is what its own parent has seen.
    connected: bool | None = None
    """None if that parent does not say, as release 0.1.0 does not."""
    heard_at: _Seconds | None = None
    silent: bool = False
    by_courier: bool = False


class Report(msgspec.Struct, frozen=True):
    v: Annotated[int, msgspec.Meta(ge=1)]
    time: _Seconds
    """The sender's clock."""
    health: Health | None = None
    below: Annotated[list[Site], msgspec.Meta(max_length=MAX_SITES)] = []
