"""The name and the addresses by which other devices on the site's network reach this node."""

import ipaddress
import re

from edgenode.settings.node import NodeSettings

_EVERY_INTERFACE = ("0.0.0.0", "::")


def is_loopback(listen: str) -> bool:
    try:
        address = ipaddress.ip_address(listen)
    except ValueError:
        return listen == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def local_name(node: NodeSettings) -> str:
    """Such as `lakeside.local`, or "" if the node announces none."""
    if not node.announce or node.role not in ("clinic", "reader") or is_loopback(node.listen):
        return ""
    return re.sub(r"[._]", "-", node.name.lower()).rstrip("-") + ".local"


def addresses(listen: str) -> list[str]:
    """The IPv4 addresses that the node listens on now, other than loopback."""
    import ifaddr

    try:
        own = [one.ip for adapter in ifaddr.get_adapters() for one in adapter.ips if isinstance(one.ip, str)]
    except OSError:
        return []
    return [one for one in own if not is_loopback(one) and listen in (one, *_EVERY_INTERFACE)]
