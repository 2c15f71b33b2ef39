from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class PackingSettings(Section, frozen=True):
    """Lossless packing and previews, which a process of low priority makes in the background."""

    table: ClassVar[str] = "packing"

    at_rest: Annotated[
        bool, Meta(description="Keep objects packed only. That saves disk, and makes retrieval slower.")
    ] = True
    keep_raw_seconds: Annotated[
        int,
        Meta(
            ge=0, description="Pack an object this long after its study's last image arrived, or it was read."
        ),
    ] = 45
    previews: Annotated[
        bool, Meta(description="Make previews, which cross a link ahead of the images that were stored here.")
    ] = True
