from typing import Annotated, ClassVar

from msgspec import Meta, field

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
    reading_copies: Annotated[
        bool,
        Meta(
            description="Over a slow link, send a lossy copy of each radiograph ahead of the exact one, to "
            "be read meanwhile. Whether that is acceptable is a clinical decision."
        ),
    ] = False
    reading_ratios: Annotated[
        dict[Annotated[str, Meta(pattern=r"\A[A-Z0-9]{1,16}\Z")], Annotated[float, Meta(ge=2, le=30)]],
        Meta(description="The compression of reading copies, from 2 to 30, by modality. Others get none."),
    ] = field(default_factory=lambda: {"CR": 10, "DX": 10, "MG": 15})
    previews: Annotated[
        bool, Meta(description="Make previews, which cross a link ahead of the images that were stored here.")
    ] = True
