"""The HTTP port's TLS: the site's own certificate if it has one, and otherwise a self-signed one."""

import ipaddress
import socket
import ssl

from edgenode.archive.local_node import Site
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


def server_context(site: Site) -> ssl.SSLContext | None:
    """None on loopback, unless a certificate is set."""
    settings, listen = site.config.get(HttpSettings), site.config.get(NodeSettings).listen
    if settings.certificate:
        certificate, key = site.folder / settings.certificate, site.folder / settings.key
    elif is_loopback(listen):
        return None
    else:
        certificate = key = site.folder / SELF_SIGNED_FILE
        if not certificate.exists():
            hosts = dict.fromkeys((site.name, socket.gethostname(), "localhost", "127.0.0.1", listen))
            write_file(certificate, new_certificate(filter(str.isascii, hosts)))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # An empty password makes an encrypted key fail, where OpenSSL would wait at a prompt.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise BadConfig(
            f"Cannot use {certificate} with the key {key}: {error.strerror}. "
            "http.certificate and http.key must name matching PEM files, with no passphrase."
        ) from None
    return context
