from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from edgenode.settings.section import Section


class CacheSettings(Section, frozen=True):
    """How many images this node keeps. A study is evicted only once it is safe at a node above."""

    table: ClassVar[str] = "cache"

    max_gb: Annotated[float, Meta(ge=0, description="The most that stored images may take. 0: no limit.")] = 0
    min_free_gb: Annotated[float, Meta(ge=0, description="Keep this much of the disk free.")] = 0.25
    receipts: Annotated[
        int, Meta(ge=1, description="How many nodes above must have confirmed an image before it is evicted.")
    ] = 1
    fetch: Annotated[
        Literal["all", "on-demand"],
        Meta(description='"all", or "on-demand": fetch images from parents only when they are asked for.'),
    ] = "all"
    priors: Annotated[
        int, Meta(ge=0, description="For each new study, fetch this many earlier studies of its patient.")
    ] = 2
