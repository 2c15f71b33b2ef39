from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class OhifSettings(Section, frozen=True):
    """The OHIF viewer, which is not part of edgenode, at /ohif/."""

    table: ClassVar[str] = "ohif"

    folder: Annotated[
        str, Meta(description="Your own build of OHIF 3. Empty: that of `edgenode ohif install`, if any.")
    ] = ""
