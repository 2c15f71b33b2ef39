from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from edgenode.model.documents import NODE_NAME
from edgenode.settings.section import Section

Role = Literal["clinic", "regional", "national", "reader", "research"]
HUB_ROLES = ("regional", "national")


class NodeSettings(Section, frozen=True):
    """This node's name, role and address."""

    table: ClassVar[str] = "node"

    name: Annotated[
        str,
        Meta(
            pattern=rf"\A{NODE_NAME}\Z",
            description="Unique in the network, and never changed: letters, digits, '.', '_' and '-'.",
        ),
    ]
    role: Annotated[Role, Meta(description="clinic, regional, national, reader or research.")]
    listen: Annotated[
        str, Meta(min_length=1, description="The address that every port listens on; 0.0.0.0 is all of them.")
    ] = "127.0.0.1"
    announce: Annotated[
        bool,
        Meta(
            description="At a clinic or reading site that listens on the network: answer to NAME.local there."
        ),
    ] = True
    drives: Annotated[
        tuple[str, ...],
        Meta(description="The folders under which USB drives appear, for backups and couriers."),
    ] = ("/media", "/run/media", "/mnt")
