from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from edgenode.settings.section import Section

Format = Literal["text", "json"]
Level = Literal["debug", "info", "warning", "error"]


class LogSettings(Section, frozen=True):
    """The running node's log, on standard error. A change needs a restart."""

    table: ClassVar[str] = "log"

    format: Annotated[Format, Meta(description='"text", or "json": one object a line.')] = "text"
    level: Annotated[Level, Meta(description="debug, info, warning or error.")] = "info"
