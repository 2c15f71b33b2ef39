from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section

_TIME = r"([01]?\d|2[0-3]):[0-5]\d"
Window = Annotated[str, Meta(pattern=rf"\A{_TIME} ?[-–] ?{_TIME}\Z")]


class LinkSettings(Section, frozen=True):
    """How much this node may use its connection to its parents, all of them together."""

    table: ClassVar[str] = "link"

    max_kbit_per_second: Annotated[
        int, Meta(ge=0, description="The most that images may take, both directions together. 0: no cap.")
    ] = 0
    connections: Annotated[
        int,
        Meta(
            ge=0,
            le=16,
            description="How many connections carry images at once. 0: one, or eight if packets are lost and "
            "the host has no BBR. Set it behind a proxy or tunnel, which hides the losses.",
        ),
    ] = 0
    bulk_windows: Annotated[
        list[Window],
        Meta(
            description='When full images may travel, in local time, such as ["19:00-07:00"]. Empty: always. '
            "Lists, reports, previews, urgent studies and studies that somebody asks for never wait."
        ),
    ] = []
    monthly_budget_mb: Annotated[
        int,
        Meta(
            ge=0,
            description="Megabytes a month, both directions together. Past it, only lists, reports and "
            "urgent studies travel. 0: no budget.",
        ),
    ] = 0
    budget_day: Annotated[
        int, Meta(ge=1, le=28, description="The day on which the budget's month begins.")
    ] = 1
