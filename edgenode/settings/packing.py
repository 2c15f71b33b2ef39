from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class PackingSettings(Section, frozen=True):
    """Lossless packing and previews, which a process of low priority makes in the background."""

    table: ClassVar[str] = "packing"

    at_rest: Annotated[
        bool, Meta(description="Pack stored objects, which saves disk. Set to true, it keeps no raw copies.")
    ] = True
    keep_raw_seconds: Annotated[
        int,
        Meta(
            ge=0,
            description="Pack an object this long after its study's last image arrived, or it was read. "
            "If this is set, no raw copy stays longer.",
        ),
    ] = 45
    raw_cache_percent: Annotated[
        float,
        Meta(
            ge=0,
            le=100,
            description="The share of the disk for raw copies of recent, unread and recently used images, "
            "which are far quicker to retrieve. They go first when space is short. Setting it overrules the "
            "two above.",
        ),
    ] = 10
    previews: Annotated[
        bool, Meta(description="Make previews, which cross a link ahead of the images that were stored here.")
    ] = True
