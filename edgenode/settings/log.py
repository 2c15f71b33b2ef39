from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from edgenode.settings.section import Section


class LogSettings(Section, frozen=True):
    """The running node's log, on standard error. A change needs a restart."""

    table: ClassVar[str] = "log"

    format: Annotated[Literal["text", "json"], Meta(description='"text", or "json": one object a line.')] = (
        "text"
    )
    level: Annotated[Literal["info", "warning", "error"], Meta(description="info, warning or error.")] = (
        "info"
    )
