"""The HTTP port's TLS: the site's own certificate if it has one, and otherwise a self-signed one."""

import ipaddress
import socket
import ssl
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from edgenode.archive.site import Site
from edgenode.model.errors import BadConfig
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.storage.durable import write_file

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
            write_file(certificate, _self_signed(site.name, listen))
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


def _self_signed(name: str, listen: str) -> bytes:
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    hosts = dict.fromkeys(filter(str.isascii, (name, socket.gethostname(), "localhost", "127.0.0.1", listen)))
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        # Valid whatever this PC's clock says.
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(2099, 1, 1, tzinfo=UTC))
        .add_extension(x509.SubjectAlternativeName(map(_general_name, hosts)), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(pem) + secret


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
