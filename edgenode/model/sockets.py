"""Opens a port for listening, and says why a socket could not be opened."""

import os
import socket

from edgenode.model.errors import Unavailable


def bound(host: str, port: int) -> socket.socket:
    """Opens a socket that is bound to an address. On `::` it takes IPv4 too."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")


def listener(host: str, port: int, key: str) -> socket.socket:
    """Opens a listening socket. An error names `key`, the port's setting."""
    try:
        return bound(host, port)
    except OSError as error:
        raise Unavailable(
            "Cannot listen on {host} port {port}: {error}. Change {key} or node.listen.",
            host=host,
            port=port,
            error=socket_trouble(error),
            key=key,
        ) from None


def socket_trouble(error: OSError) -> str:
    """The cause of a socket error in plain words. A failed look-up or a timeout has no usual errno."""
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error)
