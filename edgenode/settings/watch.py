from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class WatchSettings(Section, frozen=True):
    """A folder whose DICOM files and zip archives are stored as they appear. They are never changed."""

    table: ClassVar[str] = "watch"

    folder: Annotated[str, Meta(description="Absolute, or relative to the node's folder. Empty: none.")] = ""
    quiet_seconds: Annotated[
        float, Meta(ge=0, le=3600, description="A file is read once it has been unchanged for this long.")
    ] = 2.0
    rescan_seconds: Annotated[
        int,
        Meta(ge=1, le=86400, description="How often to scan it all, as network shares report no changes."),
    ] = 60
    retract_removed: Annotated[
        bool, Meta(description="Removing a file retracts the instance that it brought, at every node.")
    ] = False
