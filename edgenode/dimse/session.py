"""One caller's association with this node, and who that caller is."""

import ipaddress
import socket
import ssl
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from edgenode.archive.local_node import LocalNode
from edgenode.dimse.association import Association
from edgenode.model.errors import Refused
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.runtime import audit, device_log, devices


@dataclass
class Session:
    """The state that the SCPs share during one association."""

    local: LocalNode
    association: Association
    address: str
    commitments: dict[int, int | None] = field(default_factory=dict)
    """The open Storage Commitment requests made here, each with the message id of its report, once sent."""

    @cached_property
    def charset(self) -> str:
        device = devices.find(self.local.private, self.association.aet)
        return device.charset if device else ""

    def require_registered(self) -> None:
        """Raises `Refused` unless the caller is registered now. So removing a device takes effect at once."""
        if why := rejection_reason(
            self.local, self.association.aet, self.address, self.association.wire.socket
        ):
            self.audit("denied", detail=str(why))
            raise Refused(why)

    def record_problem(self, problem: Message) -> None:
        """Shows a problem in the log of devices at once, since the association may stay open for hours."""
        if self.association.wire.call.add_problem(problem):
            self.save_call()

    def save_call(self) -> None:
        device_log.save(self.local.status_store, self.association.wire.call)

    def audit(self, action: str, studies: Iterable[str] = (), detail: str = "") -> None:
        actor = f"device:{self.association.aet}"
        audit.record(
            self.local.private, actor, action, "dicom", studies=studies, detail=detail, address=self.address
        )


def rejection_reason(local: LocalNode, aet: str, address: str, connection: socket.socket) -> Message:
    """Says why this caller does not count as a registered device.

    Its address must match too, since an AE title is easily guessed.
    """
    device = devices.find(local.private, aet)
    if device is None:
        return message("{aet} is not registered. Register it under Devices.", aet=aet)
    if device.tls and not isinstance(connection, ssl.SSLSocket):
        return message("{aet} is registered for TLS. Call the TLS port.", aet=aet)
    if not (device.any_address or _is_at(device.host, address)):
        return message(
            "{aet} is registered at another address. Register it at {address}, or with --any-address.",
            aet=aet,
            address=address,
        )
    return NO_MESSAGE


def _is_at(host: str, address: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return False
    return _machine(address) in {_machine(str(entry[4][0])) for entry in found}


def _machine(address: str) -> str:
    ip = ipaddress.ip_address(address.partition("%")[0])
    ip = getattr(ip, "ipv4_mapped", None) or ip
    return "this one" if ip.is_loopback else str(ip)
