from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class FleetSettings(Section, frozen=True):
    """At a hub: when a site that is linked to it counts as silent, which raises an alarm."""

    table: ClassVar[str] = "fleet"

    silent_hours: Annotated[float, Meta(gt=0, description="After this long with no contact.")] = 24
    courier_days: Annotated[
        float, Meta(gt=0, description="The same, for a site that was last heard from by courier.")
    ] = 14
