from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class ScrubSettings(Section, frozen=True):
    """Reading everything that is stored, in the background, to find damage while a good copy exists."""

    table: ClassVar[str] = "scrub"

    every_days: Annotated[
        float,
        Meta(ge=0, le=3650, description="The days from the end of one pass to the next. 0: never."),
    ] = 30
    megabytes_per_second: Annotated[
        float, Meta(gt=0, description="How fast a pass reads, counted in the objects' original size.")
    ] = 4
    compare_hours: Annotated[
        float,
        Meta(
            ge=0, le=8760, description="How often digest summaries are compared with each parent; 0 is never."
        ),
    ] = 6
