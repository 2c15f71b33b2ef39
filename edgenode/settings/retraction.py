from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class RetractionSettings(Section, frozen=True):
    """What happens to a study that is retracted at this node."""

    table: ClassVar[str] = "retraction"

    grace_days: Annotated[
        float,
        Meta(
            ge=0,
            description="For how long it can be restored, before it is erased everywhere. Only the time that "
            "this node runs counts, so that a wrong clock erases nothing.",
        ),
    ] = 30
