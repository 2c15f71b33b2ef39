import math
from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class ScreeningSettings(Section, frozen=True):
    """Software that is forwarded images, and sends back a score. What it sends is never a report."""

    table: ClassVar[str] = "screening"

    aet: Annotated[str, Meta(max_length=16, description="The AE title that it sends with. Empty: none.")] = ""
    name: Annotated[str, Meta(max_length=64, description="What people call its score.")] = ""
    attribute: Annotated[
        str,
        Meta(description="The keyword or tag that holds the score. Empty: a structured report's content."),
    ] = ""
    label: Annotated[
        str, Meta(max_length=64, description="The words before the number, if there are other numbers too.")
    ] = ""
    urgent_above: Annotated[
        float, Meta(description="A higher score marks the study urgent. With inf, none does.")
    ] = math.inf
