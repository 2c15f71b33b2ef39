from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class SharingSettings(Section, frozen=True):
    """Links by which a patient sees one study, with a PIN and no account."""

    table: ClassVar[str] = "sharing"

    enabled: Annotated[
        bool, Meta(description="Let staff make such links. Turning it off closes them all.")
    ] = False
    max_days: Annotated[int, Meta(ge=1, le=365, description="The longest that a link may last.")] = 30
