from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class OhifSettings(Section, frozen=True):
    """The OHIF viewer, which is not part of edgenode, at /ohif/."""

    table: ClassVar[str] = "ohif"

    folder: Annotated[
        str, Meta(description="A built OHIF 3, such as `dist` of the npm package @ohif/app. Empty: no OHIF.")
    ] = ""
