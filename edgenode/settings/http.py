import ipaddress
from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.model.errors import BadSetting
from edgenode.settings.section import Port, Section

_ORIGIN = r"https?://[A-Za-z0-9.:\[\]_-]+"


class HttpSettings(Section, frozen=True):
    """The console and DICOMweb. The port is plain HTTP on loopback, and TLS on any other address."""

    table: ClassVar[str] = "http"

    port: Annotated[Port, Meta(description="The port of the console and of DICOMweb.")] = 8080
    certificate: Annotated[
        str, Meta(description="A PEM certificate chain for TLS. Empty: the node's own, self-signed.")
    ] = ""
    key: Annotated[str, Meta(description="The PEM private key of `certificate`.")] = ""
    public_url: Annotated[
        str,
        Meta(
            pattern=rf"\A({_ORIGIN}(/[A-Za-z0-9._~-]+)*/?)?\Z",
            description="The address that users type when a proxy is in front, as https://host/pacs.",
        ),
    ] = ""
    trusted_proxies: Annotated[
        tuple[str, ...], Meta(description="Addresses or networks whose X-Forwarded-* headers are believed.")
    ] = ("127.0.0.0/8", "::1")
    cors_origins: Annotated[
        tuple[Annotated[str, Meta(pattern=rf"\A(\*|{_ORIGIN})\Z")], ...],
        Meta(description='Web origins that may call with a token, as "https://viewer.example", or "*".'),
    ] = ()
    idle_minutes: Annotated[
        int, Meta(ge=1, le=10_080, description="The console signs a user out after this long unused.")
    ] = 60

    def __post_init__(self) -> None:
        if bool(self.certificate) != bool(self.key):
            raise BadSetting("`certificate` and `key` go together: set both or neither")
        for network in self.trusted_proxies:
            try:
                ipaddress.ip_network(network, strict=False)
            except ValueError:
                raise BadSetting(
                    "`trusted_proxies` holds {value}, not an address or network", value=repr(network)
                ) from None
