"""TLS for the HTTP port: the configured certificate if there is one, and otherwise a self-signed one."""

import ipaddress
import socket
import ssl

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadConfig
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.storage.durable import write_file
from edgenode.sync.trust.certificate import new_certificate

SELF_SIGNED_FILE = "http.pem"


def is_loopback(listen: str) -> bool:
    try:
        return ipaddress.ip_address(listen).is_loopback
    except ValueError:
        return listen == "localhost"


def server_context(local: LocalNode) -> ssl.SSLContext | None:
    """Returns the port's TLS context, or None on loopback when no certificate is set."""
    settings, listen = local.config.get(HttpSettings), local.config.get(NodeSettings).listen
    if settings.certificate:
        certificate, key = local.folder / settings.certificate, local.folder / settings.key
    elif is_loopback(listen):
        return None
    else:
        certificate = key = local.folder / SELF_SIGNED_FILE
        if not certificate.exists():
            hosts = dict.fromkeys((local.name, socket.gethostname(), "localhost", "127.0.0.1", listen))
            write_file(certificate, new_certificate(filter(str.isascii, hosts)))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # An empty password makes an encrypted key fail, where OpenSSL would wait at a prompt.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise BadConfig(
            "Cannot use {certificate} with the key {key}: {strerror}. http.certificate and http.key must "
            "name matching PEM files, with no passphrase.",
            certificate=certificate,
            key=key,
            strerror=error.strerror,
        ) from None
    return context
