import ipaddress
import re
from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from edgenode.model.errors import BadSetting
from edgenode.settings.section import Section

Receiver = Literal["standard", "bahmni", "pih", "dcm4chee"]


class Hl7Settings(Section, frozen=True):
    """HL7 v2 over MLLP: orders from the clinic's record system, and reports back to it."""

    table: ClassVar[str] = "hl7"

    port: Annotated[int, Meta(ge=0, le=65535, description="The port that takes messages; 0 is none.")] = 0
    senders: Annotated[
        tuple[str, ...], Meta(description="The IP addresses or networks that may send messages.")
    ] = ("127.0.0.1", "::1")
    send_to: Annotated[
        str, Meta(description="HOST:PORT that is told of images and reports. Empty: nobody is.")
    ] = ""
    receiver: Annotated[
        Receiver, Meta(description="What listens there: standard, bahmni, pih or dcm4chee.")
    ] = "standard"
    all_studies: Annotated[
        bool, Meta(description="Also tell it of this site's new studies that it did not order.")
    ] = False
    tls_certificate: Annotated[
        str, Meta(description="With this PEM file, from this folder, the port speaks TLS.")
    ] = ""
    tls_key: Annotated[str, Meta(description="Its private key: a PEM file without a password.")] = ""
    tls_trusted: Annotated[
        str, Meta(description="A PEM file. With it, the other side must show a certificate that it covers.")
    ] = ""
    send_tls: Annotated[bool, Meta(description="Call `send_to` over TLS.")] = False

    def __post_init__(self) -> None:
        if bool(self.tls_certificate) != bool(self.tls_key):
            raise BadSetting("`tls_certificate` and `tls_key` go together: set both or neither")
        if self.send_to and not (
            re.fullmatch(r"\S+:[0-9]{1,5}", self.send_to) and 0 < self.address[1] < 65536
        ):
            raise BadSetting("`send_to` must be HOST:PORT")
        for sender in self.senders:
            try:
                ipaddress.ip_network(sender, strict=False)
            except ValueError:
                raise BadSetting(
                    "`senders` takes IP addresses, such as 192.168.1.20 or 10.0.0.0/24"
                ) from None

    @property
    def is_in_use(self) -> bool:
        return bool(self.port or self.send_to)

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.send_to.rpartition(":")
        return host.strip("[]"), int(port)

    def allows(self, address: str) -> bool:
        ip = ipaddress.ip_address(address)
        ip = getattr(ip, "ipv4_mapped", None) or ip
        return any(ip in ipaddress.ip_network(sender, strict=False) for sender in self.senders)
