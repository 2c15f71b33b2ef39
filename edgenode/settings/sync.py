from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Port, Section


class SyncSettings(Section, frozen=True):
    """Links to other nodes. They are made with `edgenode invite` and `edgenode join`."""

    table: ClassVar[str] = "sync"

    port: Annotated[Port, Meta(description="Where the nodes below this one connect, always by TLS.")] = 8443
    address: Annotated[
        str,
        Meta(
            pattern=r"\A(\S+:\d{1,5})?\Z",
            description="The HOST:PORT that invitations carry. Empty: worked out from node.listen and port.",
        ),
    ] = ""
    proxy: Annotated[
        str,
        Meta(
            pattern=r"\A(http://\S+)?\Z",
            description="An HTTP proxy that leads to the parents, as http://[USER:PASSWORD@]HOST:PORT.",
        ),
    ] = ""
