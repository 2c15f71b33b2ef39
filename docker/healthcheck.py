"""Exits 0 if the node in $EDGENODE_DIR answers /healthz."""

import http.client
import os
import ssl
import sys
from pathlib import Path

from edgenode.model.errors import EdgenodeError
from edgenode.settings.config import Config
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.web.tls import is_loopback

_SECONDS = 10


def status() -> int:
    config = Config(Path(os.environ.get("EDGENODE_DIR", ".")))
    listen, settings = config.get(NodeSettings).listen, config.get(HttpSettings)
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen, listen)
    if is_loopback(listen) and not settings.certificate:
        connection = http.client.HTTPConnection(host, settings.port, timeout=_SECONDS)
    else:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # the node asks itself, whatever its certificate
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        connection = http.client.HTTPSConnection(host, settings.port, timeout=_SECONDS, context=context)
    connection.request("GET", "/healthz")
    return connection.getresponse().status


if __name__ == "__main__":
    try:
        code = status()
    except (EdgenodeError, OSError, http.client.HTTPException) as error:
        sys.exit(f"The node does not answer: {error}")
    sys.exit(0 if code == 200 else f"/healthz answers {code}.")
