from typing import Annotated, Any, ClassVar

from msgspec import Meta

from edgenode.model.errors import BadConfig, BadSetting
from edgenode.settings.section import Section


class UrgentSettings(Section, frozen=True):
    """Which studies are urgent and so sent first, besides those marked by `edgenode study urgent`."""

    table: ClassVar[str] = "urgent"

    dicom_priority: Annotated[
        bool, Meta(description="Studies stored here with a priority attribute of STAT or HIGH.")
    ] = True
    selector: Annotated[
        dict[str, Any],
        Meta(description='Studies that match this selector, such as {StationName = "ER-CT"}. Empty is none.'),
    ] = {}

    def __post_init__(self) -> None:
        if self.selector:
            from edgenode.model.scope import compile_scope

            try:
                compile_scope(self.selector)
            except BadConfig as error:
                raise BadSetting("`selector` cannot be used: {error}", error=error) from None
