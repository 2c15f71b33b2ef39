"""Loopback ports that no parallel test run will also pick."""

import contextlib
import random
import socket
from collections import deque

# Below the range that the kernel hands to outgoing connections, which could take a stopped node's port.
_PORTS = range(15000, 32000)
_MAX_CLAIMS = 400
_claims = deque()


def free_port():
    """A free TCP port. Its UDP twin stays bound, which is how other runs see that it is spoken for."""
    while True:
        address = ("127.0.0.1", random.SystemRandom().choice(_PORTS))
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(address)
            with socket.socket() as probe:
                probe.bind(address)
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        if len(_claims) > _MAX_CLAIMS:
            _claims.popleft().close()
        return address[1]


def is_open(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False
